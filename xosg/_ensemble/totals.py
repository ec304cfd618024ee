"""Variables that are amounts over a step, which have no value at a time within it."""

import re

from xosg._coords import units
from xosg._ensemble.layout import VariableSpec

# ERA5's accumulated variables.
_SHORT_NAMES = {
    *("tp", "cp", "lsp", "sf", "csf", "lsf", "e", "pev", "es", "ro", "sro", "ssro", "smlt"),
    *("ssrd", "ssr", "strd", "str", "fdir", "tisr", "tsr", "ttr", "slhf", "sshf", "sund"),
}
_WATER = re.compile(
    r"precip(?!itable)|(?<![a-z])rain|snow[ _]?(fall|melt)|evapo|run[ _]?off"
    r"|(?<![a-z])(pr|prcp|prec|pcp|apcp|ppt|rr|tp|pet)(?![a-z])"
)
_SUMMED = re.compile(r"accumulated|integral_wrt_time|integral_of_.*_wrt_time|sunshine")
_RATE = re.compile(r"rate|flux|intensity")


def is_total(quantity: VariableSpec) -> bool:
    """By its name and its units. A rate, such as of rain in mm an hour, is none."""
    own = quantity.attrs.get("units", "")
    if any(units.size_in(own, rate) for rate in ("m s-1", "kg m-2 s-1", "W m-2", "K", "Pa")):
        return False
    described = (quantity.attrs.get(key, "") for key in ("standard_name", "long_name"))
    words = " ".join([quantity.name, *described]).lower()
    if _SUMMED.search(words) or quantity.name in _SHORT_NAMES:
        return True
    if units.size_in(own, "J m-2"):
        return "radiation" in words or "flux" in words
    is_amount = (
        any(units.size_in(own, amount) for amount in ("m", "kg m-2")) or "water equiv" in own
    )
    stored = "column" in words or "content" in words
    return (
        bool(_WATER.search(words))
        and not stored
        and (is_amount or not (own or _RATE.search(words)))
    )
