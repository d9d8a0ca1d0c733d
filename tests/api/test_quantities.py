"""Thickness, mass, strain and their files, from images whose truth is known in closed form."""

import dataclasses
import functools
import pickle

import dask.array as da
import numpy as np
import pytest
from commands import run
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageSequence

import fastecpr
from benchmarks.quality._specimens import propagated
from fastecpr import CDP, DataWarning, NearField
from fastecpr._cli import main
from fastecpr._physics._lattice import crystal_of, strain_of

SIDE, PIXEL, GREEN, WATER, CELL = 64, 1e-6, 532e-9, 1.33, 1.38
ROWS, COLUMNS = np.indices((SIDE, SIDE))
HEIGHT = 12e-6 * (1 - ((ROWS - 36) ** 2 + (COLUMNS - 28) ** 2) / 20**2).clip(0) ** 2
FIELD = np.exp(2j * np.pi * (CELL - WATER) * HEIGHT / GREEN - 2e4 * HEIGHT)
DISTANCES = -30e-6, 20e-6, 60e-6
OPTICS = {"wavelength": GREEN, "medium_index": WATER, "pixel_size": PIXEL}


def counts():
    numbers = [PIXEL**2 * WATER / (GREEN * z) for z in DISTANCES]
    light = abs(np.array([propagated(FIELD, number) for number in numbers])) ** 2
    return np.random.default_rng(0).poisson(1e5 * light)


@functools.cache
def cell():
    operator = NearField((SIDE, SIDE), distances=DISTANCES, **OPTICS)
    return fastecpr.reconstruct(np.sqrt(counts()), operator, preset="fast", spread=2)


def holding(image):
    return dataclasses.replace(cell(), image=image, extras=None)


def opened(path):
    """By Pillow, and by OME's own schema."""
    ome_types = pytest.importorskip("ome_types")
    with Image.open(path) as file:
        text = file.tag_v2[270]
        pages = np.array([np.array(page) for page in ImageSequence.Iterator(file)])
    pixels = ome_types.from_xml(text, validate=True).images[0].pixels
    assert pixels.dimension_order.value == "XYZCT"
    sides = pixels.size_t, pixels.size_c, pixels.size_z, pixels.size_y, pixels.size_x
    names = [channel.name for channel in pixels.channels]
    return pixels, dict(zip(names, pages.reshape(sides).swapaxes(0, 1), strict=True))


def test_a_cell_is_measured_from_its_holograms():
    found = cell().quantities()
    assert not HEIGHT[found.ground].max() > 0.01 * HEIGHT.max()
    np.testing.assert_allclose(found.thickness(CELL), HEIGHT, atol=0.05 * HEIGHT.max())
    np.testing.assert_allclose(found.transmission, abs(FIELD) ** 2, atol=0.06)
    picograms = 1e15 * PIXEL**2 * found.dry_mass().sum()
    assert picograms == pytest.approx(1e15 * PIXEL**2 * HEIGHT.sum() * 0.05 / 0.18e-3, rel=0.1)


@given(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5), st.floats(-3, 3), st.floats(-4, 4))
def test_no_ramp_gain_or_global_phase_changes_them(down, across, turn, decades):
    result = holding(FIELD * 10**decades * np.exp(1j * (down * ROWS + across * COLUMNS + turn)))
    for ground in (None, np.s_[:10], np.s_[:10, 5:], np.where(HEIGHT == 0, 1, np.nan)):
        found = result.quantities(ground)
        np.testing.assert_allclose(found.thickness(CELL), HEIGHT, atol=1e-8)
        np.testing.assert_allclose(found.transmission, abs(FIELD) ** 2, atol=1e-3)


def test_the_ground_is_the_bright_part_even_if_the_sample_is_larger_and_flat():
    inside = np.hypot(ROWS - 32, COLUMNS - 32) < 29
    assert not inside[holding(np.where(inside, 0.6j, 1)).quantities().ground].any()


def test_a_vortex_is_reported_wherever_the_phase_is_unwrapped(tmp_path):
    vortex = holding(np.exp(1j * np.angle(ROWS - 30.5 + 1j * (COLUMNS - 8.5))))
    with pytest.warns(DataWarning, match="jumps"):
        assert vortex.quantities().jumps[28:33, 6:11].any()
    with pytest.warns(DataWarning, match="jumps"):
        fastecpr.unwrapped_phase(vortex.image)
    with pytest.warns(DataWarning, match="jumps"):
        vortex.save(tmp_path / "a.npy", save_phase=tmp_path / "phase.npy")
    assert any("unsound" in axes.get_title() for axes in vortex.plot().axes)


@pytest.mark.parametrize("depth", [-90e-6, 60e-6])
def test_refocusing_spreads_a_gaussian_beam_as_optics_says(depth):
    waist, squares = 5e-6, ((ROWS - 30) ** 2 + (COLUMNS - 33) ** 2) * PIXEL**2
    spread = 1 + 1j * depth * GREEN / WATER / (np.pi * waist**2)
    found = holding(1 + np.exp(-squares / waist**2) + 0j).refocused(depth)
    np.testing.assert_allclose(
        found.image, 1 + np.exp(-squares / (waist**2 * spread)) / spread, atol=2e-3
    )
    assert found.phase_error is None


def test_the_strain_is_the_displacements_slope_along_the_bragg_vector():
    vectors = 1e-9 * np.array([[8, 3, 0], [0, 6, 2], [-2, 0, 7]])
    places = ((np.indices((40, 40, 40)).T - 19.5) @ vectors).T
    along, radius = np.array([0.6, 0.8, 0]), np.linalg.norm(places, axis=0)
    # The phase wraps several times, and the second term is a shear, which is no strain.
    displacement = 3e4 * np.tensordot(along, places, 1) ** 2 + 2e4 * places[2] ** 2
    image = (0.5 + (9e-8 - radius) / 1e-8).clip(0, 1) * np.exp(-2j * np.pi * 4e9 * displacement)
    crystal = crystal_of(image, radius < 9e-8, vectors, 4e9 * along)
    inside = np.argwhere(crystal.support) * crystal.voxel_size
    wanted = 6e4 * (inside - inside.mean(0)) @ along
    found = strain_of(crystal, 4e9 * along)[crystal.support]
    assert np.sqrt(np.mean((found - wanted) ** 2)) < 0.15 * wanted.std()


def test_mistakes_are_named():
    found, plain = cell().quantities(), CDP.random((16, 16))
    real = fastecpr.reconstruct(fastecpr.simulate(np.ones((16, 16)), plain), plain, preset="fast")
    unknown = dataclasses.replace(cell(), _origin=real._origin)
    for call, words in (
        (lambda: found.thickness(WATER), "no thickness"),
        (lambda: found.thickness(3e-6), "1 - delta"),
        (lambda: found.dry_mass(0.18), "m.3/kg"),
        (lambda: found.thickness(CELL, wavelength=532), "metres"),
        (lambda: cell().quantities(np.s_[70:80, :]), "area"),
        (lambda: cell().quantities(np.ones((3, 3))), "mask of shape"),
        (lambda: cell().refocused(np.nan), "depth"),
        (lambda: unknown.quantities().dry_mass(), "wavelength"),
        (lambda: unknown.refocused(1e-6), "pixel size"),
        (real.quantities, "complex"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def test_a_saved_result_gives_the_same(tmp_path):
    cell().save(tmp_path / "a.cxi")
    wanted = cell().quantities()
    for again in (fastecpr.load_result(tmp_path / "a.cxi"), pickle.loads(pickle.dumps(cell()))):
        np.testing.assert_array_equal(again.quantities().thickness(CELL), wanted.thickness(CELL))
        np.testing.assert_array_equal(again.phase_error, wanted.phase_error)


def test_a_lazy_result_gives_them_too(tmp_path):
    operator, y = NearField((SIDE, SIDE), distances=DISTANCES, **OPTICS), np.sqrt(counts())
    for frames in (y, y[None]):
        lazy = fastecpr.reconstruct(da.from_array(frames), operator, preset="fast")
        assert abs(lazy.quantities().thickness(CELL) - HEIGHT).max() < 0.05 * HEIGHT.max()
    lazy.save(tmp_path / "a.h5")
    assert not fastecpr.load_result(tmp_path / "a.h5").failed.any()


def test_an_ome_tiff_has_its_scale_and_its_channels(tmp_path):
    result = dataclasses.replace(
        cell(), _origin=dataclasses.replace(cell()._origin, pixel_size=(2e-8, 3e-8))
    )
    result.save(tmp_path / "a.ome.tif", save_phase=tmp_path / "phase.OME.tiff")
    pixels, channels = opened(tmp_path / "a.ome.tif")
    assert pixels.physical_size_x_unit.value == "µm"
    assert (pixels.physical_size_y, pixels.physical_size_x) == pytest.approx((0.02, 0.03))
    assert list(channels) == ["modulus", "phase (rad)", "modulus error", "phase error (rad)"]
    field = channels["modulus"] * np.exp(1j * channels["phase (rad)"])
    np.testing.assert_allclose(field[0, 0], result.image, rtol=1e-4)
    assert np.ptp(opened(tmp_path / "phase.OME.tiff")[1]["phase (rad)"]) > 2 * np.pi


def test_a_batch_in_colour_is_times_and_channels(tmp_path, rng):
    plain = CDP.random((8, 12))
    y = fastecpr.simulate(rng.random((2, 3, 8, 12)), plain, channel_axis=1)
    result = fastecpr.reconstruct(y, plain, preset="fast", channel_axis=1)
    result.save(tmp_path / "a.ome.tif")
    channels = opened(tmp_path / "a.ome.tif")[1]
    np.testing.assert_allclose(channels["green"][:, 0], result.image[:, 1], rtol=1e-6)


def test_the_commands_go_from_a_stack_of_holograms_to_thickness(in_a_new_folder, capsys):
    np.save("cells.npy", np.concatenate([counts(), counts()[:, ::-1]]))
    optics = (
        "--wavelength 532e-9 --medium-index 1.33 --pixel-size 1e-6 --distance -30e-6 20e-6 60e-6"
    )
    assert run(f"cells.npy --intensity {optics} --preset fast --spread 1 -o a.h5") == 0
    flags = "--index 1.38 --dry-mass --ground 0 6 0 64 --refocus -5e-6 0 5e-6"
    assert main(f"measure a.h5 {flags} -o a.ome.tif".split()) == 0
    pixels, channels = opened("a.ome.tif")
    assert (pixels.size_t, pixels.size_z, pixels.physical_size_z) == (2, 3, pytest.approx(5))
    thickness = channels["thickness (um)"][:, 1]
    np.testing.assert_allclose(thickness, 1e6 * np.stack([HEIGHT, HEIGHT[::-1]]), atol=1.2)
    np.testing.assert_allclose(
        channels["dry mass (pg/um^2)"][:, 1], thickness * 0.05 / 0.18, atol=1e-4
    )
    assert main(["measure", "a.h5", "-o", "b.ome.tif"]) == 0
    errors = opened("b.ome.tif")[1]["phase error (rad)"][:, 0]
    np.testing.assert_array_equal(errors, fastecpr.load_result("a.h5").phase_error)
    assert errors.mean((1, 2)).all()
    for words, message in (
        ("-o a.ome.tif", "exists"),
        ("-o c.tif", "ome.tif"),
        ("--ground 1 2 -o c.ome.tif", "four"),
    ):
        assert main(f"measure a.h5 {words}".split()) == 1
        assert message in capsys.readouterr().err


def test_the_page_has_units_a_scale_and_the_threshold():
    figure = dataclasses.replace(cell(), stalled=True).plot()
    by_title = {axes.get_title(): axes for axes in figure.axes}
    assert by_title["unwrapped phase"].images[0].colorbar.ax.get_ylabel() == "rad"
    (bar,) = by_title["transmission"].artists
    assert bar.txt_label.get_text() == "20 µm"
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(20e-6)
    assert by_title["transmission"].images[0].get_extent()[1] == pytest.approx(SIDE * PIXEL)
    assert "half a bit" in [line.get_label() for axes in figure.axes for line in axes.lines]
    assert figure.get_suptitle().startswith("passed, with the doubts below")


def test_the_page_shows_a_hologram_under_the_light_of_its_fit():
    light = np.linspace(0.6, 1.4, SIDE)
    operator = NearField(
        (SIDE, SIDE), distances=DISTANCES[2], flat=light * np.ones((SIDE, 1)), **OPTICS
    )
    result = fastecpr.reconstruct(np.sqrt(counts()[2]) * light, operator, preset="fast")
    measured, fit = (axes.images[0].get_array().data for axes in result.plot().axes[:2])
    assert abs(np.median(measured[:8, :8] / fit[:8, :8]) - 1) < 0.1
    assert abs(np.median(measured[:8, -8:] / fit[:8, -8:]) - 1) < 0.1
