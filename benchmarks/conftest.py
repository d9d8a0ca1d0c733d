import pytest
import torch


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs an NVIDIA GPU")


@pytest.fixture
def timed(benchmark):
    """`benchmark`, waiting for the GPU where there is one."""

    def run(function):
        def finished():
            result = function()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            return result

        return benchmark(finished)

    return run
