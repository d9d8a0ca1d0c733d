"""A command for each experiment, units, files of flags, and mistakes in one line."""

import shlex

import numpy as np
import pytest
from commands import CODED, coded_frames
from hypothesis import given
from hypothesis import strategies as st

import fastecpr
from benchmarks.quality._specimens import holograms
from fastecpr._base._units import converted
from fastecpr._cli import main
from fastecpr._cli._experiments import SUBCOMMANDS
from fastecpr._cli._parser import build_parser, parse

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
BARE = "--wavelength 500e-9 --pixel-size 5e-6 --distance 1e-3 -0.5e-3 --preset fast"


def command(line):
    return main(shlex.split(line))


def image(path):
    return fastecpr.load_result(path).image


@pytest.fixture
def first():
    np.save("a.npy", holograms("cells", (0.05, -0.1), 32, 0).y)
    assert command(f"reconstruct a.npy {BARE} --seed 3 --no-register -o first.h5") == 0
    return image("first.h5")


@pytest.mark.parametrize("name", SUBCOMMANDS)
def test_each_example_means_what_it_does_for_reconstruct(name, capsys):
    for example in SUBCOMMANDS[name].examples:
        more = ["--rocking-curve"] * (name == "crystal")
        own, whole = (
            parse([name, *shlex.split(example)]),
            parse(["reconstruct", *shlex.split(example), *more]),
        )
        assert vars(own) | {"command": 0, "arguments": 0} == vars(whole) | {
            "command": 0,
            "arguments": 0,
        }
    with pytest.raises(SystemExit):
        main([name, "--help"])
    shown = capsys.readouterr().out
    assert shown.count(f"  fastecpr {name} ") == 2
    assert ("--led-pitch" in shown) == (name == "leds")


def test_every_flag_for_files_belongs_to_some_experiment():
    (commands,) = (each.choices for each in build_parser()._actions if each.dest == "command")
    flags = {name: parser._option_string_actions.keys() for name, parser in commands.items()}
    left = flags["reconstruct"] - set().union(*(flags[name] for name in SUBCOMMANDS))
    live = "--follow --idle --newest --publish --view --position-keys --position-unit"
    assert left == {"--rocking-curve", *live.split()}


def test_units_and_the_subcommand_give_the_same_image(first):
    optics = "--wavelength 500nm --pixel-size 5µm --distance 1mm -500um --preset fast"
    assert command(f"hologram a.npy {optics} --seed 3 --no-register -o b.h5") == 0
    np.testing.assert_array_equal(image("b.h5"), first)


def test_a_run_is_repeated_from_toml_or_from_its_output(first, tmp_path):
    (config := tmp_path / "run.toml").write_text(
        'inputs = "a.npy"\nwavelength = "500 nm"\npixel_size = 5e-6\ndistance = ["1mm", -5e-4]\n'
        'preset = "fast"\nno-register = true\nseed = 1\nintensity = false\n'
    )
    assert command(f"hologram --config {config} --seed 3 -o b.h5") == 0
    assert command("reconstruct --config first.h5 -o c.h5") == 0
    assert command("hologram a.npy --config=b.h5 -o d.h5") == 0
    for name in "bcd":
        np.testing.assert_array_equal(image(f"{name}.h5"), first)


def test_a_stack_of_coded_frames_is_repeated_too():
    np.save("codes.npy", CODED.codes)
    np.save("y.npy", coded_frames(2))
    assert command("coded y.npy --codes codes.npy --alpha 5 --preset fast -o a.h5") == 0
    assert command("coded --config a.h5 -o b.h5") == 0
    np.testing.assert_array_equal(image("b.h5"), image("a.h5"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("hologram a.npy --wavelenght 5nm -o b.h5", "did you mean --wavelength"),
        ("hologram a.npy --wavelength 9keV -o b.h5", "nm"),
        ("hologram a.npy --wavelength green -o b.h5", "no number"),
        ("hologram a.npy --led-pitch 4mm -o b.h5", "no flag of this command"),
        ("hologram a.npy --wavelength 1nm --energy 9keV -o b.h5", "not allowed"),
        ("hologram a.npy", "--output"),
        ("hologram a.npy -o b.h5", "needs --distance"),
        ("scan a.npy -o b.h5", "needs --positions"),
        ("scan --config none.toml -o b.h5", "no file"),
        ("scan --config a.npy -o b.h5", "not TOML"),
        ("scan --config leds.toml -o b.h5", "led_pitch"),
        ("leds --config leds.toml -o b.h5", "INPUT"),
    ],
)
def test_a_mistake_is_one_line_with_its_remedy(line, words, capsys):
    np.save("a.npy", np.ones((32, 32)))
    with open("leds.toml", "w") as file:
        file.write("led_pitch = '4mm'")
    try:
        status = command(line)
    except SystemExit as exit:
        status = exit.code
    (said,) = capsys.readouterr().err.splitlines()
    assert status in (1, 2)
    assert words in said


@given(st.decimals(-999, 999, places=3), st.sampled_from([("mm", -3), (" um", -6), ("nm", -9)]))
def test_a_length_is_exactly_its_bare_number(number, unit):
    assert converted("distance", f"{number}{unit[0]}") == float(f"{number}e{unit[1]}")


def test_python_takes_units():
    bare = fastecpr.NearField((32, 32), energy=9e3, pixel_size=1e-7, distances=[2e-3, 0])
    typed = fastecpr.NearField((32, 32), energy="9keV", pixel_size="100nm", distances=["2mm", 0])
    loaded = fastecpr.load(
        np.ones((2, 32, 32)), energy="9 keV", pixel_size="0.1um", distance=("2mm", 0)
    )
    assert typed.optics == bare.optics == loaded.operator.optics
    np.testing.assert_array_equal(
        fastecpr.led_grid((3, 3), pitch="4mm", height="9cm"),
        fastecpr.led_grid((3, 3), pitch=4e-3, height=0.09),
    )
    with pytest.raises(ValueError, match="not in mm"):
        fastecpr.NearField((32, 32), energy="9mm", pixel_size=1e-7, distances=2e-3)
