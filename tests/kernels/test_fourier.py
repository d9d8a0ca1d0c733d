"""The fused FFTs, against NumPy in float64."""

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from fastecpr.kernels import layout
from fastecpr.kernels._cpu._steps import fused_fourier, on_threads

SIDES = st.integers(1, 140) | st.sampled_from([16, 64, 128, 512])


@st.composite
def sizes(draw):
    """A grid, and an image in its corner."""
    grid = draw(SIDES), draw(SIDES)
    return grid, tuple(draw(st.integers(1, side)) for side in grid)


def normal(shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def exact(tensor):
    return tensor.numpy().astype(complex if tensor.is_complex() else float)


def assert_close(actual, expected):
    error = abs(actual.numpy().reshape(expected.shape) - expected).max()
    assert error <= 2e-5 * abs(expected).max()


def readings(shape):
    """With gaps, and lower bounds."""
    y = normal(shape)
    return torch.where(y > -1, y.abs() + 0.1, torch.where(y > -1.5, -1, y - layout.BOUND))


def with_modulus(z, y):
    bounded = np.maximum(abs(z), -layout.BOUND - y)
    return z / abs(z) * np.where(y >= 0, y, bounded)


@given(sizes())
@example(((48, 80), (23, 41)))
@example(((112, 16), (112, 16)))
def test_a_real_image_and_half_its_spectrum(size):
    grid, (height, width) = size
    fourier = fused_fourier(grid)
    image = normal((2, 3, height, width))
    z = normal((2, 3, grid[0], grid[1] // 2 + 1), torch.complex64)
    fourier.adjoint(z, None, back := torch.empty_like(image))
    assert_close(back, np.fft.irfft2(exact(z), grid, (2, 3), "ortho")[..., :height, :width])
    fourier.forward(image, None, z)
    assert_close(z, np.fft.rfft2(exact(image), grid, (2, 3), "ortho"))


@pytest.mark.parametrize("parts", [1, 2])
@settings(max_examples=6)
@given(size=sizes(), count=st.integers(1, 3))
def test_coded_patterns(size, count, parts):
    grid, (height, width) = size
    fourier = fused_fourier(grid)
    image = normal((2, parts, height, width))
    codes, inverse = normal((2, count, height, width), torch.complex64)
    z = torch.empty(2, count, *grid, dtype=torch.complex64)
    back = torch.empty_like(image)

    def adjoint(spectra):
        fields = np.fft.ifft2(spectra, norm="forward")[..., :height, :width]
        total = (fields * exact(inverse).conj()).sum(1)
        return np.stack([total.real, total.imag][:parts], 1)

    field = np.tensordot(exact(image), [1, 1j][:parts], (1, 0))
    expected = np.fft.fft2(field[:, None] * exact(codes), grid, (2, 3))
    fourier.forward(image, codes, z)
    assert_close(z, expected)
    fourier.adjoint(z, inverse, back)
    assert_close(back, adjoint(expected))
    y = readings(z.shape) * 10
    y = torch.where(y == -10, -1, y)
    fourier.project(image, (codes, inverse), y, back)
    assert_close(back, adjoint(with_modulus(expected, exact(y))))


def test_complex_starts_share_their_readings():
    fields, y = normal((2, 3, 32, 16), torch.complex64), readings((2, 32, 16))
    fused_fourier((32, 16)).project(fields, (), y, out := torch.empty_like(fields))
    z = with_modulus(np.fft.fft2(exact(fields), norm="ortho"), exact(y)[:, None])
    assert_close(out, np.fft.ifft2(z, norm="ortho"))


def hio(threads, iterations):
    field, y = normal((2, 3, 64, 32)), readings((2, 64, 17))
    support = (normal((2, 3, 64, 32)).roll(5, 3) > -0.5).to(torch.uint8)
    controls = torch.zeros(layout.CONTROL_COUNT)
    controls[layout.BETA], controls[layout.WEIGHT] = 0.9, 0.25
    given = exact(field), exact(y)[:, None], support.numpy() > 0
    with on_threads(threads)():
        average = torch.zeros_like(field)
        fused_fourier((64, 32)).hio(y, support, controls, field, average, iterations)
    return given, field, average


def test_hio():
    (expected, y, support), field, average = hio(threads=1, iterations=2)
    mean = 0
    for _ in range(2):
        z = with_modulus(np.fft.rfft2(expected, norm="ortho"), y)
        projected = np.fft.irfft2(z, norm="ortho")
        feasible = support & (projected > 0)
        expected = np.where(feasible, projected, expected - 0.9 * projected)
        mean += 0.25 * projected * feasible
    np.testing.assert_allclose(field, expected, atol=1e-3)
    np.testing.assert_allclose(average, mean, atol=1e-3)


@pytest.mark.parametrize(
    ("nonnegative", "is_tilted"), [(False, False), (False, True), (True, True)]
)
def test_hio_on_complex_fields(nonnegative, is_tilted):
    shape = 2, 3, 20, 27
    field, y = normal(shape, torch.complex64), readings((2, *shape[2:]))
    support = (normal((*shape, 2)).roll(5, 3) > -0.5).to(torch.uint8)
    ramp = torch.exp(1j * normal(shape[2:])) if is_tilted else None
    controls, average = torch.zeros(layout.CONTROL_COUNT), torch.zeros_like(field)
    controls[layout.BETA], controls[layout.WEIGHT] = 0.9, 0.25
    before, turns = exact(field), exact(ramp) if is_tilted else 1
    fused_fourier(shape[2:]).hio(y, support, controls, field, average, 1, nonnegative, ramp)
    z = with_modulus(np.fft.fft2(before * turns, norm="ortho"), exact(y)[:, None])
    projected = (np.fft.ifft2(z, norm="ortho") / turns).view(float)
    feasible = support.flatten(-2).bool().numpy() & (projected > (0 if nonnegative else -np.inf))
    expected = np.where(feasible, projected, before.view(float) - 0.9 * projected)
    assert_close(field, expected.view(complex))
    assert_close(average, (0.25 * projected * feasible).view(complex))


def test_the_number_of_threads_changes_no_bit():
    assert torch.equal(hio(threads=1, iterations=30)[1], hio(threads=3, iterations=30)[1])


# Each kind of radix; and large primes: alone, in a multiple, two together, and padded (47, 59).
@pytest.mark.parametrize(
    "grid",
    [(1, 2), (6, 10), (14, 18), (26, 15), (63, 187), (43, 24), (53, 601), (514, 59), (47, 667)],
)
def test_a_complex_image_on_any_grid(grid):
    image = normal((1, 2, *grid), torch.complex64)
    fused_fourier(grid).forward(image, None, z := torch.empty_like(image))
    assert_close(z, np.fft.fft2(exact(image), norm="ortho"))
    fused_fourier(grid).adjoint(image, None, z)
    assert_close(z, np.fft.ifft2(exact(image), norm="ortho"))


@pytest.mark.parametrize(
    ("grid", "size"), [((32, 16, 16), (32, 16, 16)), ((53, 10, 33), (5, 9, 17))]
)
def test_volumes(grid, size):
    fourier, axes, inside = fused_fourier(grid), (2, 3, 4), (..., *map(slice, size))
    for dtype, there, back in (
        (torch.float32, np.fft.rfftn, np.fft.irfftn),
        (torch.complex64, np.fft.fftn, np.fft.ifftn),
    ):
        image = normal((2, 3, *size), dtype)
        expected = there(exact(image), grid, axes, "ortho")
        z, y = torch.empty(expected.shape, dtype=torch.complex64), readings(expected[:, 0].shape)
        with on_threads(2)():
            fourier.forward(image, None, z)
            fourier.project(image, (), y, projected := torch.empty_like(image))
        fourier.adjoint(z, None, returned := torch.empty_like(image))
        assert_close(z, expected)
        assert_close(returned, exact(image))
        fitted = with_modulus(expected, exact(y)[:, None])
        assert_close(projected, back(fitted, grid, axes, "ortho")[inside])
    planes, codes = normal((2, 2, *size)), normal((1, *size), torch.complex64)
    fourier.forward(planes, codes, z := torch.empty(2, 1, *grid, dtype=torch.complex64))
    lit = (exact(planes[:, :1]) + 1j * exact(planes[:, 1:])) * exact(codes)
    assert_close(z, np.fft.fftn(lit, grid, axes))
    fourier.adjoint(z, 1 / codes.conj() / np.prod(grid), returned := torch.empty_like(planes))
    assert_close(returned, exact(planes))
