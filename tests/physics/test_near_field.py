"""Holograms: the propagator against known solutions, and solves of generated holograms."""

import functools

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.quality._specimens import (
    Scale,
    at_scale,
    detail_snr,
    holograms,
    propagated,
    specimen,
)
from benchmarks.quality.holograms import gerchberg_saxton
from fastecpr import DataWarning, NearField, Solver, reconstruct, unwrapped_phase

GREEN = {"wavelength": 532e-9, "pixel_size": 6.5e-6}
NUMBER, SIDE = 0.03, 96
DISTANCE = GREEN["pixel_size"] ** 2 / (GREEN["wavelength"] * NUMBER)


@functools.cache
def case(kind, numbers=(NUMBER,), flaws=1):
    return holograms(kind, numbers, SIDE, flaws, seed=3)


def solved(y, call=(), **options):
    geometry = {"fresnel_numbers": [NUMBER]} if "wavelength" not in options else {}
    operator = NearField((SIDE, SIDE), **geometry | options)
    return reconstruct(y, operator, preset="fast", **dict(call))


@functools.cache
def plain_snr(kind):
    return detail_snr(solved(case(kind).y).image, case(kind).truth)


def test_a_gaussian_beam_spreads_as_it_should():
    waist, distance = 40e-6, 15e-3
    down, across = (np.indices((128, 96)) - [[[64]], [[48]]]) * np.reshape(
        [5e-6, 6.5e-6], (2, 1, 1)
    )
    squares = down**2 + across**2
    spread = 1 + 1j * distance * 532e-9 / (np.pi * waist**2)
    operator = NearField(
        (128, 96), wavelength=532e-9, pixel_size=(5e-6, 6.5e-6), distances=distance
    )
    # Two beams of opposite sign have no mean, so there is darkness all around them.
    beams = [np.roll(np.exp(-squares / (waist**2 * q)) / q, (-8, 0), (0, 1)) for q in (1, spread)]
    start, expected = (beam - np.roll(beam, 16, 0) for beam in beams)
    np.testing.assert_allclose(operator.forward(start + 0j), expected, atol=3e-4)


def test_a_steep_ray_has_its_exact_phase_and_does_not_wrap():
    columns = np.arange(256) - 60
    packet = np.exp(0.5j * np.pi * columns - (columns / 25) ** 2) * np.ones((256, 1))
    sine, distance = 0.25 * 500 / 250, 25e-6
    near, far = NearField(
        (256, 256), wavelength=500e-9, pixel_size=250e-9, distances=[distance, 5 * distance]
    ).forward(packet)[:, 128]
    assert np.average(columns, weights=abs(near) ** 2) == pytest.approx(100 * 3**-0.5, abs=0.5)
    turns = np.angle(np.vdot(np.exp(0.5j * np.pi * columns), near)) / (2 * np.pi)
    assert (turns - 50 * ((1 - sine**2) ** 0.5 - 1) + 0.5) % 1 == pytest.approx(0.5, abs=0.01)
    assert abs(far[:150]).max() < 0.01


@given(seed=st.integers(0, 99), height=st.integers(16, 30), planes=st.integers(1, 3))
def test_the_adjoint(seed, height, planes):
    rng = np.random.default_rng(seed)
    operator = NearField((height, 21), fresnel_numbers=rng.uniform(0.03, 2, planes))
    x, z = (
        rng.normal(size=(*s, 2)) @ [1, 1j] for s in (operator.shape, operator.measurement_shape)
    )
    assert np.vdot(operator.forward(x), z) == pytest.approx(np.vdot(x, operator.adjoint(z)))


def test_each_way_to_state_the_geometry_gives_the_same_map():
    field = specimen("cells", 64, 0)
    expected = NearField((64, 64), fresnel_numbers=0.05).forward(field)
    for geometry in (
        {"wavelength": 1e-10, "pixel_size": 1e-6, "distances": 0.2},
        {"energy": 12398.42, "pixel_size": 1e-6, "distances": 0.2},
        {"wavelength": 1e-10, "pixel_size": 1e-5, "distances": 2.0, "magnification": 10},
    ):
        np.testing.assert_allclose(
            NearField((64, 64), **geometry).forward(field), expected, atol=1e-5
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wavelength": 532}, "532e-9"),
        ({"pixel_size": 6.5}, "6.5e-6"),
        ({"distances": 12}, "alias.*metres"),
        ({"distances": 12e-9}, "alias.*metres"),
        ({"wavelength": None, "energy": 2e-15}, "electronvolts"),
        ({"focus": "auto"}, "refine"),
        ({"sample": "phase", "delta_beta": 9}, "no beta"),
    ],
)
def test_mistakes(change, message):
    with pytest.raises(ValueError, match=message):
        NearField((256, 256), **GREEN | {"distances": 12e-3} | change)


@pytest.mark.parametrize("kind", ["beads", "cells", "bars"])
def test_one_hologram_beats_projections_on_two(kind):
    two = case(kind, (NUMBER, NUMBER / 1.6))
    rival = gerchberg_saxton(two.y, np.array(two.fresnel_numbers), 50, absorbs=False)
    assert plain_snr(kind) > detail_snr(rival, two.truth)


def test_holograms_are_matched_in_brightness_and_registered():
    two = case("beads", (NUMBER, NUMBER / 1.6))
    y = np.stack([two.y[0], 1.4 * ndimage.shift(two.y[1], (2.3, -3), mode="nearest")])
    result = solved(y, fresnel_numbers=two.fresnel_numbers)
    np.testing.assert_allclose(result.shifts, [[0, 0], [2.3, -3]], atol=0.25)
    assert detail_snr(result.image, two.truth) > 13.5


@pytest.mark.parametrize("has_flat", [False, True])
def test_uneven_light_does_not_become_the_object(rng, has_flat):
    rows, columns = np.indices((SIDE, SIDE)) / SIDE
    light = np.exp(-((rows - 0.3) ** 2) - (columns - 0.6) ** 2)
    light = light * rng.uniform(0.8, 1.2, light.shape) if has_flat else light
    image = solved(case("beads").y * light, flat=light if has_flat else None).image
    assert detail_snr(image, case("beads").truth) > plain_snr("beads") - 0.3


@pytest.mark.parametrize("kind", ["cells", "bars"])
@pytest.mark.parametrize(
    "options",
    [
        {"distances": 1.1 * DISTANCE, "focus": "refine"},
        {"distances": 0.9 * DISTANCE, "focus": "refine"},
        {"focus": (0.4 * DISTANCE, 2 * DISTANCE)},
    ],
)
def test_the_distance_is_found(kind, options):
    result = solved(case(kind).y[0], **GREEN, **options)
    assert result.distances == pytest.approx(DISTANCE, rel=0.05)


@pytest.mark.parametrize(
    ("index", "options"), [(1j, {"sample": "phase"}), (-1j - 0.1, {"delta_beta": 10})]
)
def test_what_is_known_of_the_material_holds(rng, index, options):
    truth = np.exp(index * np.angle(specimen("cells", SIDE + 64, 1)))
    inner = np.s_[32:-32, 32:-32]
    y = np.sqrt(rng.poisson(300 * abs(propagated(truth, NUMBER)[inner]) ** 2))[None]
    image = solved(y, **options).image
    assert np.std(np.log(abs(image)) - index.real / index.imag * unwrapped_phase(image)) < 1e-4
    # Unaided, a solve finds from the rings that the sample is one material, and does about as well.
    assert detail_snr(image, truth[inner]) > detail_snr(solved(y).image, truth[inner]) - 1


def test_an_absorbing_sample_never_amplifies():
    image = solved(case("bars").y, sample="absorbing").image
    assert abs(image).max() < 1.03
    assert detail_snr(image, case("bars").truth) > plain_snr("bars") - 0.3


def test_the_noise_includes_the_models_error():
    result = solved(case("beads").y)
    assert 2 * 0.5 / 2000**0.5 < result.noise_std < 0.1
    assert result.converged


def test_a_warm_start_is_quicker_and_a_stale_one_is_dropped():
    solver = Solver(NearField((SIDE, SIDE), fresnel_numbers=[NUMBER]), preset="fast")
    frames = [case(kind).y for kind in ("beads", "beads", "bars")]
    cold, warm, other = solver.stream(frames)
    assert 2 * warm.denoiser_calls <= cold.denoiser_calls
    assert detail_snr(warm.image, case("beads").truth) > plain_snr("beads") - 0.3
    assert detail_snr(other.image, case("bars").truth) == pytest.approx(plain_snr("bars"), abs=0.01)
    lazy = solver(da.from_array(np.stack(frames), (1, 1, SIDE, SIDE)), spread=1)
    images, numbers, spread = da.compute(lazy.image[0], lazy.fresnel_numbers, lazy.spread[0])
    np.testing.assert_allclose(images, cold.image, atol=1e-4)
    assert numbers.tolist() == [[NUMBER]] * 3
    assert 0.005 < np.median(spread) < 0.2


def test_hot_pixels_are_left_out():
    y = case("beads").y.copy()
    y[0, 10::25, 20] = 9
    with pytest.warns(DataWarning, match="4 hot pixels"):
        assert detail_snr(solved(y).image, case("beads").truth) > plain_snr("beads") - 0.2


def test_a_phase_of_many_turns_is_unwrapped():
    phase = 15 * np.exp(-np.add.outer(*[np.linspace(-3, 3, 64) ** 2] * 2))
    np.testing.assert_allclose(unwrapped_phase(np.exp(1j * phase)), phase, atol=1e-9)


@pytest.mark.parametrize("scale", [Scale(2e-3, 192), Scale(3e-4, 384, 2), Scale(1e-5, 768, 12)])
def test_any_scale_beats_projections(scale):
    made, shape = at_scale("beads", scale, 3000, seed=5), (scale.side,) * 2
    result = reconstruct(made.y, NearField(shape, fresnel_numbers=[scale.number]), preset="fast")
    small, every = np.s_[:: scale.zoom, :: scale.zoom], scale.zoom
    rival = gerchberg_saxton(made.y[0][small][None], np.array([scale.number * every**2]), 30, True)
    truth = made.truth[small]
    assert detail_snr(result.image[small], truth) > detail_snr(rival, truth) + 2
    assert result.fresnel_numbers == pytest.approx([scale.number])
    assert result.start.shape == result.support.shape == shape


def test_light_that_crosses_most_of_the_detector_is_kept():
    rows, columns = np.indices((256, 256))
    patch = np.exp(-((rows - 30) ** 2 + (columns - 128) ** 2) / 500)
    # These ribs' light moves by 190 rows.
    ribs = 0.2 * patch * (1 + np.sin(2 * np.pi * 0.19 * rows))
    operator = NearField((256, 256), fresnel_numbers=1e-3, flat=1)
    found = abs(reconstruct(abs(operator.forward(1 - ribs + 0j)), operator, preset="fast").image)
    wave = patch * np.sin(2 * np.pi * 0.19 * rows)
    assert np.sum((1 - found) * wave) > 0.4 * np.sum(ribs * wave)


def test_a_medium_shortens_the_wavelength():
    water = NearField((64, 64), **GREEN, distances=4e-3, medium_index=1.33)
    air = NearField((64, 64), **GREEN, distances=4e-3 / 1.33)
    assert water.optics.fresnel_numbers == pytest.approx(air.optics.fresnel_numbers)


@pytest.mark.parametrize("factor", [0.1, 0.5, 1.33])
def test_a_wrong_distance_is_named(factor):
    made = at_scale("bars", Scale(0.008, 160), 3000, seed=4)
    with pytest.warns(DataWarning, match="times its stated distance"):
        result = reconstruct(
            made.y, NearField((160, 160), fresnel_numbers=[0.008 / factor]), preset="fast"
        )
    (finding,) = (each for each in result.diagnosis if each.code == "wrong-distance")
    said = float(finding.evidence.split("about ")[1].split()[0])
    assert said == pytest.approx(1 / factor, rel=0.1)


def test_a_sample_that_is_brighter_than_its_ground_is_not_clipped():
    made = at_scale("slots", Scale(0.01, 160), 3000, seed=4)
    result = reconstruct(made.y, NearField((160, 160), fresnel_numbers=[0.01]), preset="fast")
    assert [finding.code for finding in result.diagnosis] == ["prior", "slow-phase"]
    assert detail_snr(result.image, made.truth) > 7


@pytest.mark.parametrize("carrier", [(0.2, 0.1), (0, 0.12), (0.35, -0.35)])
def test_an_off_axis_hologram_is_refused(carrier):
    tilted = np.exp(2j * np.pi * np.tensordot(carrier, np.indices((SIDE, SIDE)), 1))
    y = abs(propagated(specimen("cells", SIDE, 0), NUMBER) + tilted)
    with pytest.raises(ValueError, match="off-axis"):
        solved(y[None])


def test_saturated_fringes_are_lower_bounds():
    y = case("beads").y
    with pytest.warns(DataWarning, match="saturated"):
        result = solved(y.clip(max=np.quantile(y, 0.96)))
    assert result.saturated > 0.035 * y.size
    assert detail_snr(result.image, case("beads").truth) > plain_snr("beads") - 1.5
