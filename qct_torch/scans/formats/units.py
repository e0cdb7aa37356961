"""Units of length and angle, as files spell them."""

import re

from qct_torch.checks import one_of

MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
_PREFIXES = {"centi": "c", "milli": "m", "micron": "um", "micro": "u", "nano": "n", "[µμ]": "u"}
_ANGLE_UNITS = {
    "degrees": {"°", "deg", "degs", "degree", "degrees"},
    "radians": {"rad", "rads", "radian", "radians"},
}


def length_unit(spelling: object) -> str:
    """The key of MILLIMETRES that a spelling such as "microns" means."""
    name = str(spelling).strip().lower().removesuffix("s")
    for long, short in {**_PREFIXES, "meter|metre": "m"}.items():
        name = re.sub(long, short, name)
    return one_of("length_unit", name if name in MILLIMETRES else spelling, MILLIMETRES)


def angle_unit_in(text: object) -> str | None:
    """The unit of angle that a label such as "theta (deg)" names, if exactly one."""
    words = set(re.findall(r"[a-z]+|°", str(text).lower()))
    named = [unit for unit, spellings in _ANGLE_UNITS.items() if words & spellings]
    return named[0] if len(named) == 1 else None
