"""Frames are put into sets by their names, whatever is late, lost or stray."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastecpr
from fastecpr._files._sets import in_sets, natural_order

OPTICS = {"wavelength": 532e-9, "pixel_size": 6.5e-6}
DISTANCES = [2e-3, 5e-3]
NAMES = {
    "running": lambda shot, plane, size: f"run7/f{size * shot + plane + 8}.tif",
    "two numbers": lambda shot, plane, size: f"s{shot}_z{10 * plane}.tif",
    "words": lambda shot, plane, size: f"s{shot + 8}_{'abcd'[plane]}.tif",
}
pytestmark = pytest.mark.usefixtures("in_a_new_folder")


@settings(derandomize=True, deadline=None, suppress_health_check=["function_scoped_fixture"])
@given(st.sampled_from(list(NAMES)), st.integers(2, 4), st.integers(4, 7), st.data())
def test_a_lost_file_or_a_stray_one_shifts_no_other_set(naming, size, count, data):
    sets = [[Path(NAMES[naming](s, p, size)) for p in range(size)] for s in range(count)]
    lost = sets[data.draw(st.integers(1, count - 1))]
    lost.pop(data.draw(st.integers(0, size - 1)))
    sets += data.draw(st.sampled_from([[], [[Path("align.tif")]], [[Path("zoom.tif")]]]))
    paths = sorted((path for each in sets for path in each), key=natural_order)
    found = [[path for path, _ in each] for each in in_sets(dict.fromkeys(paths, 1), size)]
    assert sorted(found) == sorted(sets)


def test_files_of_several_frames_and_names_that_count_nothing():
    def sizes(counts, size):
        return list(map(len, in_sets({Path(name): n for name, n in counts.items()}, size)))

    assert sizes({"a1": 2, "a2": 1, "a3": 2}, 2) == [2, 1, 2]
    assert sizes({"a1": 3, "a2": 3}, 2) == [2, 2, 2]
    assert sizes(dict.fromkeys(["t1030", "t1047", "t1101", "t1102"], 1), 2) == [2, 2]


def holograms(seed, distances=DISTANCES):
    rng, places = np.random.default_rng(seed), np.indices((64, 64))
    beads = sum(
        np.exp(-np.square(places - at[:, None, None]).sum(0) / 8)
        for at in rng.uniform(8, 56, (7, 2))
    )
    operator = fastecpr.NearField((64, 64), distances=distances, **OPTICS)
    y = fastecpr.simulate(np.exp((1.5j - 0.3) * beads.clip(0, 1)), operator)
    return rng.poisson(3000 * y**2), beads


def follow(distance, **arguments):
    options = {"idle": 0.05, "intensity": True, "preset": "fast", "threads": 1, **OPTICS}
    fastecpr.follow("run", "out.h5", distance=distance, **options, **arguments)
    return fastecpr.load_result("out.h5")


def assert_right(image, seed):
    assert np.corrcoef(np.angle(image).ravel(), holograms(seed)[1].ravel())[0, 1] > 0.9


@pytest.mark.parametrize("mishap", ["cut short", "lost", "late", "another shape"])
def test_a_live_run_keeps_its_sets_of_distances(mishap):
    os.mkdir("run")
    frames = np.concatenate([holograms(seed)[0] for seed in range(4)])
    for number, frame in enumerate(frames):
        np.save(f"run/f{number}.npy", frame)
    bad = Path("run/f3.npy")
    content = bad.read_bytes()
    bad.unlink()
    if mishap == "cut short":
        bad.write_bytes(content[:3000])
    elif mishap == "another shape":
        np.save(bad, np.ones((40, 50)))
    shown = []

    def on_frame(result):
        shown.append(result)
        if mishap == "late" and "f6" in result.source:
            bad.write_bytes(content)

    result = follow(DISTANCES, on_frame=on_frame)
    assert list(result.source) == [f"run/f{number}.npy[0]" for number in (0, 2, 4, 6)]
    assert result.failed.tolist() == [False, mishap != "late", False, False]
    for each in (each for each in shown if not each.failed):
        assert_right(each.image, int(each.source[5]) // 2)


@pytest.mark.parametrize("is_alone_at_first", [False, True])
def test_a_stray_first_file_fails_alone(is_alone_at_first):
    def write_frames(*_):
        for seed in range(3):
            if not os.path.exists(name := f"run/f{seed}.npy"):
                np.save(name, holograms(seed, 3e-3)[0])

    os.mkdir("run")
    np.save("run/align.npy", np.ones((40, 50)))
    if not is_alone_at_first:
        write_frames()
    result = follow(3e-3, on_frame=write_frames)
    assert result.failed.tolist() == [True, False, False, False]
    assert_right(result.image[3], 2)


def test_a_gap_in_a_rocking_curve_or_in_sets_of_distances_is_reported():
    os.mkdir("run")
    for number in {*range(18)} - {5, 14}:
        np.save(f"run/frame_{number}.npy", np.ones((64, 64)))
    for options in ({"rocking_curve": True}, {"distance": DISTANCES, **OPTICS}):
        with pytest.warns(fastecpr.DataWarning, match="frames are missing"):
            fastecpr.load("run", **options)


@pytest.mark.parametrize("per_file", [2, 3, 4])
def test_a_live_run_of_files_that_hold_several_frames(per_file):
    os.mkdir("run")
    frames = np.concatenate([holograms(seed)[0] for seed in range(6)])
    for number, some in enumerate(frames.reshape(-1, per_file, 64, 64)):
        np.save(f"run/f{number}.npy", some)
    Path("run/f1.npy").write_bytes(b"\x93NUMPY")
    result = follow(DISTANCES)
    lost = {place // 2 for place in range(per_file, 2 * per_file)}
    assert set(np.flatnonzero(result.failed)) == lost
    for seed in {*range(6)} - lost:
        assert_right(result.image[seed], seed)
