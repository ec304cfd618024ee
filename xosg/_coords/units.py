"""Units in the grammar of UDUNITS, which CF prescribes.

pint knows the units themselves, through a registry of our own so that its shared one is left alone.
"""

import math
import re
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from xosg._advice import in_python
from xosg.errors import InputError

if TYPE_CHECKING:
    import pint
    from pint.facets.plain import PlainQuantity

_SUPERSCRIPTS = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")
_DEGREES = r"(?:deg(?:ree)?s?[_ ]?|°\s?)"
# Spellings from climate files that UDUNITS would misread or refuse, applied in order.
_REWRITES = [
    (r"^\[(.*)\]$", r"\1"),
    (r"(?i)^(\(0 ?- ?1\)|0-1|~|-|fraction|proportion|unitless|none)$", "1"),
    (r"\bms(?=\s*(\*\*|\^)?\(?-[12])", "m s"),
    (r"\b(kg|W|J)m(?=(\*\*|\^)?-[23])", r"\1 m"),
    (r"[º˚\ufffd\udcb0]", "°"),
    (r"(?i)\bdecibels?\b", "dB"),
    (r"US survey f", "US_survey_f"),
    (r" of water equivalent|\bgeopotential (?=m)", ""),
    (r"/\s*(\d+ ?(h|hrs?|hours?|min|days?))$", r"/(\1)"),
    (r"^(?i:c)$|℃", "degC"),
    (r"^(?i:f)$|℉", "degF"),
    (rf"(?i){_DEGREES}(c|celsius|centigrade)(?![a-z])", "degC"),
    (rf"(?i){_DEGREES}(f|fahrenheit)(?![a-z])", "degF"),
    (rf"(?i){_DEGREES}(k|kelvin)(?![a-z])", "K"),
    (rf"(?i){_DEGREES}(r|rankine)(?![a-z])", "degR"),
    (rf"(?i){_DEGREES}(north|east|true|[net])(?![a-z])|°", "degree"),
    (r"[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: "^" + power[0].translate(_SUPERSCRIPTS)),
]
# Names that pint lacks, or gives another meaning: a number of a unit that it reads rightly.
_OWN = {
    name: definition
    for names, definition in {
        "%": (0.01, ""),
        "ppv": (1, ""),
        "ppm ppmv": (1e-6, ""),
        "ppb ppbv": (1e-9, ""),
        "ppt pptv": (1e-12, ""),
        "ppq ppqv": (1e-15, ""),
        "okta octa": (0.125, ""),
        "nmile": (1852, "m"),
        "US_survey_foot US_survey_feet ftUS": (1200 / 3937, "m"),
        "gpm": (1, "m"),
        "mb": (100, "Pa"),
        "kts international_knot knot_international": (1, "knot"),
        "year yr a": (31556925.9747, "s"),
        "month mon": (31556925.9747 / 12, "s"),
        "calorie cal": (4.1868, "J"),
        "DU dobson": (446.2e-6, "mol/m**2"),
        "molecule molec": (1 / 6.02214179e23, "mol"),
        "Sv sverdrup": (1e6, "m**3/s"),
        "PVU potential_vorticity_unit": (1e-6, "K*m**2/kg/s"),
        "metric_ton": (1000, "kg"),
        "Julian_year": (365.25, "day"),
        "thermochemical_calorie": (4.184, "J"),
        "barrel bbl": (0.158987304, "m**3"),
        "therm thm": (105480400, "J"),
        "mmhg": (1, "mmHg"),
    }.items()
    for name in names.split()
}
_NUMBER = r"[-+]?(?:\d+\.\d*|\.\d+|\d+)(?:[eE][-+]?\d+)?"
_NAME = r"%|[^\W\d](?:\w*[^\W\d])?"


@dataclass(frozen=True)
class _Unit:
    size: "PlainQuantity"  # in base units
    zero: float = 0.0  # where a temperature scale starts, in base units

    def times(self, other: "_Unit") -> "_Unit":
        """A scale keeps its zero when multiplied by a number, but not by another unit."""
        zero = self.zero * other.size.dimensionless + other.zero * self.size.dimensionless
        return _Unit(self.size * other.size, zero)

    def to_the(self, power: int) -> "_Unit":
        return self if power == 1 else _Unit(self.size**power)


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()


def _named(name: str) -> _Unit:
    registry = _registry()
    # Symbols keep their case, as in Mm and mm. Whole words need not.
    for spelled in (name, name.lower())[: 1 + (len(name) > 3)]:
        singular = spelled.removesuffix("s") if len(spelled) > 2 else spelled
        if own := _OWN.get(spelled, _OWN.get(singular)):
            return _Unit(registry.Quantity(*own).to_base_units())
        if readings := registry.parse_unit_name(spelled):
            prefix, root, _ = readings[0]
            if root in _OWN:
                return _Unit(_named(prefix + "meter").size.m * _named(root).size)
            with np.errstate(over="ignore"):
                zero, far = (registry.Quantity(x, spelled).to_base_units() for x in (0.0, 2.0**20))
            if not math.isfinite(far.m):
                raise ValueError(f"{name} is logarithmic")
            return _Unit((far - zero) / 2**20, zero.m)
    raise ValueError(f"unknown unit {name}")


class _Parser:
    """Products and quotients, read from left to right, of powers of names, numbers and brackets."""

    def __init__(self, text: str) -> None:
        self.rest = text

    def take(self, pattern: str) -> str | None:
        found = re.match(pattern, self.rest)
        if found is None:
            return None
        self.rest = self.rest[found.end() :]
        return found[found.lastindex or 0]

    def product(self) -> _Unit:
        unit = self.power()
        while self.rest and not self.rest.lstrip().startswith(")"):
            if origin := self.take(rf"\s*@\s*({_NUMBER})"):
                unit = replace(unit, zero=unit.zero + float(origin) * unit.size.m)
            elif self.take(r"\s*/\s*|\s+(?i:per)\s+"):
                unit = unit.times(self.power().to_the(-1))
            else:
                self.take(r"\s*[*·]\s*|[.-](?!\d)|\s+")
                unit = unit.times(self.power())
        return unit

    def power(self) -> _Unit:
        if self.take(r"\(\s*"):
            unit = self.product()
            if not self.take(r"\s*\)"):
                raise ValueError("a bracket is not closed")
        elif number := self.take(_NUMBER):
            unit = _Unit(_registry().Quantity(float(number)))
        elif name := self.take(_NAME):
            unit = _named(name)
        else:
            raise ValueError(f"cannot read {self.rest}")
        power = self.take(r"\s*(?:\*\*|\^)\s*[({]([-+]?\d+)[)}]")
        return unit.to_the(int(power or self.take(r"(?:\s*(?:\*\*|\^)\s*)?([-+]?\d+)") or 1))


def _respelled(text: str) -> str:
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    return text


@cache
def _parse(text: str) -> _Unit:
    parser = _Parser(_respelled(text.strip()))
    unit = parser.product()
    if parser.rest or not unit.size.m:
        raise ValueError(f"cannot read {text}")
    return unit


def conversion(name: str, found: object, wanted: str | None) -> tuple[float, float]:
    """The scale and offset that take values from one unit to the other. None is the same unit."""
    have, need = ("" if spelled is None else str(spelled).strip() for spelled in (found, wanted))
    if not have or not need or have == need or _respelled(have) == _respelled(need):
        return 1.0, 0.0
    try:
        ours, theirs = _parse(have), _parse(need)
        scale = (ours.size / theirs.size).to("dimensionless").m
    except Exception as error:  # pint raises errors of many unrelated kinds
        raise InputError(
            name + f" is in {have!r}, which cannot be converted to {need!r}.",
            advice=in_python(
                "Convert it and set its units attribute, or correct that attribute if it is wrong."
            ),
        ) from error
    return float(f"{scale:.13g}"), float(f"{(ours.zero - theirs.zero) / theirs.size.m:.13g}")


def size_in(found: object, wanted: str) -> float | None:
    """How many of the wanted unit make the one found, if that is given and of the same kind."""
    try:
        return conversion("", found, wanted)[0] if found else None
    except InputError:
        return None
