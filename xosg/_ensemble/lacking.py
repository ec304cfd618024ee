"""What to tell a user whose data show no members, or no time."""

import re
from collections import Counter
from typing import NoReturn

import xarray as xr

from xosg._advice import Phrase, axis, in_python
from xosg._coords import cf
from xosg._ensemble.axes import Finder
from xosg._ensemble.companions import companions
from xosg.errors import InputError

ASK_FOR_MEMBERS = (
    "xosg learns from how members differ, so it needs two or more. If this is ERA5, it is the "
    "reanalysis or the ensemble mean: "
    + Phrase(
        "ask the CDS for product_type 'ensemble_members'",
        "use xosg fetch --product ensemble_members",
    )
    + ". If it is an emulation, draw more members."
)
# Dimensions along which an ensemble has been summarised.
_SUMMARY = re.compile(r"(?i)quantile|percentile|statistic|threshold")


def _members_as_variables(data: xr.Dataset, names: list[str]) -> list[str]:
    """Variables that are described alike, or named alike but for a number or an ending."""
    for likeness in (
        lambda name: data[name].attrs.get("long_name", name),
        lambda name: re.sub(r"\d+", "", name),
        lambda name: name.partition("_")[0],
    ):
        keys = [(str(likeness(n)), data[n].dims, str(data[n].attrs.get("units"))) for n in names]
        for key, count in Counter(keys).most_common(1):
            if count > 1:
                return [name for name, own in zip(names, keys, strict=True) if own == key]
    return []


def refuse_without(role: str, finder: Finder, names: list[str], other: str | None) -> NoReturn:
    known = [*finder.candidates("lat"), *finder.candidates("lon"), *([other] if other else [])]
    explained = {dim for name in known for dim in finder.dims_of(name)} | {
        *(finder.rotated(finder.data.dims) or ())
    }
    fields = [name for name in names if name not in companions(finder.data)]
    used = {dim for name in fields for dim in finder.data[name].dims}
    coords = finder.data.coords.variables
    # Levels, leads, starts and a projection's axes are not members, and only leads may be time.
    explained |= {
        dim
        for name, own in coords.items()
        for dim in own.dims
        if cf.is_level(name, own)
        or any(name in (finder.plane(variable) or ()) for variable in names)
        or (
            role == "member"
            and own.ndim == 1
            and (own.dtype.kind == "m" or cf.is_dated(own.values))
        )
    }
    unexplained = sorted(str(dim) for dim in used - explained if not _SUMMARY.match(str(dim)))
    advice = (
        ASK_FOR_MEMBERS if role == "member" else "A single step needs a scalar time coordinate."
    )
    if role == "member" and (runs := _members_as_variables(finder.data, fields)):
        stem = runs[0].partition("_")[0]
        joined = f"ds[{runs}].to_dataarray('member', {stem!r}).assign_attrs(ds[{runs[0]!r}].attrs)"
        advice = (
            in_python(f"If the variables {runs[0]} and so on are members, fit {joined}.")
            + " Otherwise: "
            + advice
        )
    if unexplained:
        choice = axis(role, unexplained[0] if len(unexplained) == 1 else None)
        advice = f"If it is one of {unexplained}, pass " + choice + ". " + advice
    raise InputError(f"Found no {role} dimension in {dict(finder.data.sizes)}.", advice=advice)
