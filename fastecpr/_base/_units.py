"""Numbers with their units, as people type them: 532nm, 6.5 µm, 9keV, 20mrad."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
Units = Mapping[str, float]

_MICRO = "u\u00b5\u03bc"
METRES: Units = {
    "m": 1,
    "cm": 1e-2,
    "mm": 1e-3,
    **{f"{micro}m": 1e-6 for micro in _MICRO},
    "nm": 1e-9,
    "\u00c5": 1e-10,
    "pm": 1e-12,
}
_RADIANS: Units = {"rad": 1, "mrad": 1e-3, "deg": math.pi / 180}
DEGREES: Units = {"deg": 1, "mdeg": 1e-3, "rad": 180 / math.pi, "mrad": 0.18 / math.pi}
_LENGTHS = (
    "wavelength pixel_size distance distances detector_distance focus_distance focus defocus step "
    "outer_zone pinhole led_pitch led_height led_offset pitch height offset depth_step depths "
    "position_unit refocus depth"
)
# The units that an argument or a flag of each name takes. A bare number is in the first.
UNITS: Mapping[str, Units] = {
    **dict.fromkeys(_LENGTHS.split(), METRES),
    **dict.fromkeys(("rocking_step", "detector_angles"), DEGREES),
    "energy": {"eV": 1, "keV": 1e3},
    "voltage": {"V": 1, "kV": 1e3},
    "semi_angle": _RADIANS,
}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\W\d_]+)\s*")


def converted(name: str, value: Any, units: Units | None = None) -> Any:
    """Return a value in which each text of a number and a unit has become a bare number.

    Other text is left as it is, since it may be a word or name a file.
    """
    if (units := units or UNITS.get(name)) is None:
        return value
    if isinstance(value, list | tuple) and any(isinstance(each, str) for each in value):
        return [converted(name, each, units) for each in value]
    if not (isinstance(value, str) and (found := _QUANTITY.fullmatch(value))):
        return value
    if found[2] not in units:
        raise ValueError(f"{name} is in one of {', '.join(units)}, and not in {found[2]}")
    # Decimals make 532nm the very number that 532e-9 is.
    return float(Decimal(found[1]) * Decimal(repr(units[found[2]])))


def with_units(**others: Units) -> Callable[[Function], Function]:
    """Let a function's keyword arguments have units: those of `UNITS`, or these `others`."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def converting(*arguments: Any, **named: Any) -> Any:
            bare = {name: converted(name, x, others.get(name)) for name, x in named.items()}
            return function(*arguments, **bare)

        return cast(Function, converting)

    return decorate
