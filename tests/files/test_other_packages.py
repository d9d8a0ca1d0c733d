"""Scans as other packages and people write them, and our CXI as others read it."""

import warnings
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import run, write_hdf5

import fastecpr
from benchmarks.quality._scans import scan

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

# Rows and columns, in pixels of 1e-7 m.
POSITIONS = np.array([[0, 0], [1, 4], [3, 2], [5, 7], [6, 1], [2, 9.0]])
COUNTS = np.random.default_rng(0).poisson(20, (6, 16, 16))
OPTICS = {"wavelength": 1e-10, "pixel_size": 1.25e-4, "detector_distance": 2.0}
KEV = 12.39841984


def positions(path, **options):
    return fastecpr.load(path, **options).operator.positions.numpy()


@pytest.mark.parametrize(("energy", "units"), [(1.98644586e-15, {}), (KEV, {"units": "keV"})])
def test_pynx_has_a_photons_energy_in_its_source_and_a_dark(energy, units):
    detector, source = "entry_1/instrument_1/detector_1", "entry_1/instrument_1/source_1"
    fields = {
        f"{detector}/data": COUNTS + 7,
        f"{detector}/dark": np.full((16, 16), 7.0),
        f"{detector}/distance": 2.0,
        f"{detector}/x_pixel_size": 1.25e-4,
        f"{source}/energy": energy,
        "entry_1/sample_1/geometry_1/translation": np.pad(
            1e-7 * POSITIONS[:, ::-1], ((0, 0), (0, 1))
        ),
        "entry_1/data_1/data": h5py.SoftLink(f"/{detector}/data"),
    }
    attributes = {f"{source}@NX_class": "NXsource"}
    write_hdf5("a.cxi", fields, attributes | {f"{source}/energy@{k}": v for k, v in units.items()})
    np.testing.assert_allclose(positions("a.cxi"), POSITIONS, atol=1e-5)
    assert "a dark frame" in fastecpr.load("a.cxi").from_file
    for of_the_ring in (3.0, 3e9, 4.8e-10):
        write_hdf5("a.cxi", fields | {f"{source}/energy": of_the_ring}, attributes)
        with pytest.raises(ValueError, match="--wavelength"):
            fastecpr.load("a.cxi")


@pytest.mark.parametrize("code", range(8))
def test_ptylab(code):
    fields = {"ptychogram": COUNTS, "encoder": 1e-7 * POSITIONS, "orientation": code}
    write_hdf5("a.hdf5", fields | {"wavelength": 1e-10, "zo": 2.0, "dxd": 1.25e-4})
    # The step from one stored row to the next, and from one column, on the turned detector.
    axes = np.indices((2, 2))
    axes = axes.transpose(0, 2, 1) if code & 4 else axes
    axes = axes[:, :: -1 if code & 2 else 1, :: -1 if code & 1 else 1]
    stored = np.stack([axes[:, 1, 0] - axes[:, 0, 0], axes[:, 0, 1] - axes[:, 0, 0]])
    np.testing.assert_allclose(positions("a.hdf5"), POSITIONS @ stored, atol=1e-5)


def test_ptypy():
    fields = {"meta/energy": KEV, "meta/distance": 2.0, "meta/psize": [1.25e-4] * 2}
    for number, part in zip((2, 10), (np.s_[:4], np.s_[4:]), strict=True):
        arrays = {"data": COUNTS, "positions": 1e-7 * POSITIONS, "weights": COUNTS < 30}
        fields |= {f"chunks/{number}/{name}": values[part] for name, values in arrays.items()}
    measurement = fastecpr.load(write_hdf5("a.ptyd", fields))
    np.testing.assert_allclose(measurement.operator.positions, POSITIONS, atol=1e-5)
    ((_, shot),) = measurement._frames
    np.testing.assert_array_equal([frame.values for frame in shot], COUNTS)
    np.testing.assert_array_equal([frame.facts.valid for frame in shot], COUNTS < 30)


@pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
@pytest.mark.parametrize(("stated", "center"), [([5.0, 9.0], (5, 9)), ("fft", (0, 0))])
def test_ptypys_center_is_used(stated, center):
    fields = {"meta/energy": KEV, "meta/distance": 2.0, "meta/psize": [1.25e-4] * 2}
    fields |= {"meta/center": stated, "info/center": [200, 300], "chunks/0/data": COUNTS}
    measurement = fastecpr.load(
        write_hdf5("a.ptyd", fields | {"chunks/0/positions": 1e-7 * POSITIONS})
    )
    assert fastecpr.reconstruct(measurement, preset="fast").center == center


def test_pynxs_monitor_gives_each_frames_light():
    case, rng = (
        scan("chip", 2e5, frames=60, side=32, step=4, incoherent=0),
        np.random.default_rng(0),
    )
    monitor = rng.uniform(0.5, 1.5, 60)
    monitor[17] = 0.01
    fields = {"entry_1/data_1/data": case.y**2 * monitor[:, None, None]}
    write_hdf5("a.cxi", fields | {"entry_1/data_1/monitor": 7e4 * monitor})
    options = {"positions": case.positions, "probe": case.guess, "intensity": True}
    with warnings.catch_warnings(action="ignore"):
        used, unused = (
            fastecpr.reconstruct(
                fastecpr.load("a.cxi", **options, no_calibrate=True, ignore=ignored), preset="fast"
            )
            for ignored in ([], ["monitor"])
        )
    lit = np.delete(monitor, 17)
    np.testing.assert_allclose(np.delete(used.flux, 17), lit / lit.mean(), rtol=1e-6)
    assert "no beam in 1 frames" in str(used.diagnosis)
    assert case.snr(used.image) > max(15, case.snr(unused.image) + 5)


def ptylab_leds(code=0):
    """Write frames by PtyLab's model, whose object is a spectrum. Return the sample too."""
    from scipy.ndimage import gaussian_filter

    def fft2c(values, transform=np.fft.fft2):
        return np.fft.fftshift(transform(np.fft.ifftshift(values), norm="ortho"))

    fields = gaussian_filter(np.random.default_rng(0).normal(size=(2, 192, 192)), (0, 2, 2))
    sample = np.exp(fields[0] + 4j * fields[1])
    wavelength, pixel, height = 520e-9, 1.6e-6, 0.09
    encoder = 4e-3 * (np.indices((7, 5)).reshape(2, -1).T - [3, 2]) + [1e-3, 0]
    sines = encoder / np.sqrt(height**2 + np.square(encoder).sum(1, keepdims=True))
    corners = np.round(-sines * pixel * 64 / wavelength).astype(int) + 96 - 32
    pupil = np.hypot(*np.indices((64, 64)) - 32) < 0.1 * pixel * 64 / wavelength
    spectrum = fft2c(sample, np.fft.ifft2)
    frames = np.array([abs(fft2c(pupil * spectrum[r : r + 64, c : c + 64])) for r, c in corners])
    # PtyLab turns the stored frames by the orientation, so they are stored turned back.
    frames = frames[:, :: -1 if code & 2 else 1, :: -1 if code & 1 else 1]
    sample = sample[:: -1 if code & 2 else 1, :: -1 if code & 1 else 1]
    frames, sample = (frames.transpose(0, 2, 1), sample.T) if code & 4 else (frames, sample)
    optics = {"wavelength": wavelength, "dxd": 4 * pixel, "magnification": 4, "NA": 0.1}
    stored = {
        "ptychogram": 1e3 * frames**2,
        "encoder": encoder,
        "zled": height,
        "orientation": code,
    }
    return sample, write_hdf5("leds.hdf5", stored | optics)


@pytest.mark.parametrize("code", [0, 1, 6])
def test_ptylabs_fourier_ptychography_needs_no_flags(code):
    sample, path = ptylab_leds(code)
    assert run(f"{path} --preset fast --upsample 3 --no-calibrate -o out.npy") == 0
    phases = (np.angle(x / x.mean())[30:-30, 30:-30].ravel() for x in (np.load("out.npy"), sample))
    assert np.corrcoef(*phases)[0, 1] > 0.7
    assert isinstance(fastecpr.load(path).operator, fastecpr.FourierPtychography)
    assert fastecpr.load(path, pixel_size=1.5e-6).operator.camera_pixel == (1.5e-6, 1.5e-6)
    assert len(fastecpr.load(path, separate_frames=True)) == 35


@pytest.mark.parametrize(("count", "aperture"), [(5, 0.1), (21, 0.1), (21, 0.05)])
def test_places_of_leds_in_metres_are_not_taken_for_sines(count, aperture):
    places = 4e-3 * (np.indices((count, count)).reshape(2, -1).T - count // 2)
    sines = fastecpr.led_grid((count, count), pitch=4e-3, height=0.09)
    light = np.where(np.hypot(*sines.T) < aperture, 1000, 30)
    np.save("frames.npy", light[:, None, None] * np.ones((32, 32)))
    optics = {"wavelength": 520e-9, "pixel_size": 1.6e-6, "aperture": aperture, "intensity": True}
    with pytest.raises(ValueError, match="--led-height"):
        fastecpr.load("frames.npy", leds=places, **optics)
    for table in ({"leds": sines}, {"leds": places, "led_height": 0.09}):
        read = fastecpr.load("frames.npy", **table, **optics).operator.illumination
        np.testing.assert_allclose(read, sines, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n0.1 in,0.2 in\n0.3 in,0.1 in",
        "x,y\n1 um,2\n3 um,4",
        "x,y\ninch,inch\n1,2\n3,4",
        "x,y\nleft,2\nright,4",
        "frame,x\n0,5\n1,3\n2,7",
        "frame x y time\n0 1 2\n1 3 4",
    ],
)
def test_a_table_that_could_be_misread_is_refused(text):
    np.save("a.npy", COUNTS[:2])
    Path("p.csv").write_text(text)
    with pytest.raises(ValueError, match=r"p\.csv"):
        fastecpr.load("a.npy", positions="p.csv", **OPTICS)


@pytest.mark.parametrize(
    ("heading", "line"),
    [
        ("x,y\num,nm", "{c}e-1,{r}e2"),
        ("x;y\n[µm];[µm]", "{c}e-1;{r}e-1"),
        ("x,y", "{c}e-4 mm,{r}e2 nm"),
        ("x y", "{c}e-1 um {r}e-1 um"),
        ("", "{r}e-1 um,{c}e-1um"),
        ("x,y,unit", "{c}e-1,{r}e-1,um"),
        ("x,y,z", "{c},{r}"),
        ("x,y\n-,-", "{c},{r}"),
        ("x,y,", "{c},{r}"),
        ("# x y", "{c},{r}"),
        ("x um y um", "{c}e-1 {r}e-1"),
        ("pos x (um) pos y (um)", "{c}e-1 {r}e-1"),
        ("", "{r},{c}"),
        ("row,column", "{r},{c}"),
        ("column,row", "{c},{r}"),
        ("# x y", "{c} {r}"),
        ("file,X (px),Y (px),time", "a_{n}.tif,{c},{r},{n}.5"),
        ("", "a_{n}.tif;{r};{c}"),
        ("x (um) y (um)", "{c}e-1 {r}e-1"),
        ("frame,pos_y_nm,PosX [µm]", "{n},{r}e2,{c}e-1"),
        ("z,y,x", "0,{r}e-7,{c}e-7"),
        (",0,1", "{n},{r},{c}"),
        ('"x","y"', '"{n}",{c},{r}'),
    ],
)
def test_a_table_of_positions(heading, line):
    np.save("a.npy", COUNTS)
    lines = [line.format(n=n, r=r, c=c) for n, (r, c) in enumerate(POSITIONS)]
    Path("p.csv").write_text("\n".join([heading, *lines]), encoding="utf-8")
    np.testing.assert_allclose(
        positions("a.npy", positions="p.csv", **OPTICS), POSITIONS, atol=1e-5
    )


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("x,y\n1.0,", "line 2: an empty cell"),
        ("1.O,2", "line 1: 1.O is not"),
        ("x (inch),y (inch)\n1,2", "unknown unit"),
    ],
)
def test_a_bad_table_of_positions(start, message):
    np.save("a.npy", COUNTS)
    Path("p.csv").write_text(start + "\n3,1\n4,6\n0,2\n5,5\n7,3")
    with pytest.raises(ValueError, match=message):
        fastecpr.load("a.npy", positions="p.csv")


def test_our_cxi_has_the_standards_names():
    np.savez(
        "a.npz",
        y=fastecpr.simulate(np.stack([np.tri(8)] * 2), fastecpr.OSF((8, 8))),
        inside=np.tri(8),
    )
    flags = "--wavelength 1e-10 --pixel-size 1.25e-4 --detector-distance 2 --preset fast"
    run(f"a.npz --dataset y --shape 8 8 --support inside {flags} -o out.cxi")
    with h5py.File("out.cxi") as file:
        image = file["entry_1/image_1"]
        np.testing.assert_allclose(image["image_size"], [8e-7, 8e-7, 0])
        np.testing.assert_array_equal(image["mask"], [0x10000 * np.tri(8)] * 2)
        assert image["process_1/command"].asstr()[()].startswith("fastecpr reconstruct a.npz")
        assert datetime.fromisoformat(image["process_1/date"].asstr()[()]).tzinfo
    assert fastecpr.load_result("out.cxi").extras.keys() == {"source", "frc_threshold"}
