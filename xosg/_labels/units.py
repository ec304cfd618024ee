"""Unit conversion, through a registry of our own so that pint's shared one is left alone."""

import re
from functools import cache
from typing import Any

from xosg.errors import InputError

# Spellings from climate files that pint would misread or refuse, applied in order.
_REWRITES = [
    (r"^\[(.*)\]$", r"\1"),
    (r"^(\(0 ?- ?1\)|~|1|fraction)$", "dimensionless"),
    (r"\bms(?=\s*(\*\*|\^)?\(?-[12])", "m s"),
    (r"\bmb\b", "millibar"),
    (r"\b(kts|kn)\b", "knot"),
    (r"\bgpm\b", "m"),
    (r" of water equivalent", ""),
    (r"(?i)^((deg(ree)?s?|°)[_ ]?)?(c|celsius)$", "degC"),
    (r"(?i)^((deg(ree)?s?|°)[_ ]?)?(f|fahrenheit)$", "degF"),
    (r"(?i)^(deg(ree)?s?|°)[_ ]?(k|kelvin)$|^kelvin$", "K"),
    (r"%", "percent"),
    (r"(?<=[A-Za-z0-9])\.(?=[A-Za-z])", " "),
    (r"(?<=[A-Za-z])(-?\d+)", r"**\1"),
]


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _parse(units: str) -> Any:
    text = units.strip()
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    return _registry().parse_units(text)


def conversion(name: str, found: Any, wanted: str | None) -> tuple[float, float]:
    """The scale and offset that take values from one unit to the other. None is the same unit."""
    found, wanted = ("" if spelled is None else str(spelled) for spelled in (found, wanted))
    if not found or not wanted or found == wanted:
        return 1.0, 0.0
    try:
        zero, far = (
            _registry().Quantity(x, _parse(found)).to(_parse(wanted)).m for x in (0.0, 2.0**20)
        )
    except Exception as error:  # pint's parser raises errors of many unrelated kinds
        raise InputError(
            f"{name} is in {found!r}, which cannot be converted to {wanted!r}. Convert it, or "
            f"correct its units attribute."
        ) from error
    return float(f"{(far - zero) / 2**20:.15g}"), float(zero)
