"""A prior that is trained on a few bright scans helps the dim ones that follow. Run with -s."""

import numpy as np
import pytest

from benchmarks.quality import priors
from benchmarks.speed.cases import report


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
def test_a_trained_prior_gains_on_dim_scans(benchmark, tmp_path):
    steps, seeds = (600, priors.SEEDS) if benchmark.enabled else (400, priors.SEEDS[:2])
    prior = priors.complex_prior(tmp_path / "circuits.onnx", steps=steps)
    shipped = [priors.dim_scan("circuit", seed, None) for seed in seeds]
    trained = benchmark.pedantic(
        lambda: [priors.dim_scan("circuit", seed, prior) for seed in seeds]
    )
    report(benchmark, {"shipped, dB": np.mean(shipped), "trained, dB": np.mean(trained)})
    assert np.mean(trained) > np.mean(shipped) + 1.5
