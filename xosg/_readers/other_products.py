"""Leaving out the mean, the spread and the single run that are often downloaded with members."""

from collections.abc import Hashable
from pathlib import Path

import xarray as xr

from xosg._advice import option
from xosg._coords import names
from xosg._ensemble import products
from xosg._ensemble.companions import fields_of
from xosg._runtime import warn
from xosg.errors import InputError

Files = list[tuple[Path, xr.Dataset]]
_SINGLE_STREAMS = {"oper", "scda", "wave", "scwv", "moda", "mnth", "wamd", "wamo"}


def only_members(files: Files) -> Files:
    """Less the variables that say they are something else, where other files give their members."""
    kept, left = [data for _, data in files], dict[Path, set[str]]()
    for name in dict.fromkeys(n for data in kept for n, v in data.data_vars.items() if v.ndim):
        kinds = {i: products.stated(data, name) for i, data in enumerate(kept) if name in data}
        if None not in kinds.values():
            _check_one_kind(name, {*map(str, kinds.values())})
            continue
        single = [i for i, kind in kinds.items() if not kind and _is_single_run(kept[i], name)]
        members = [kept[i] for i, kind in kinds.items() if not kind and i not in single]
        if any("0" in _numbers(own) and own[name].attrs.get("GRIB_totalNumber") for own in members):
            kinds |= dict.fromkeys(single, "reanalysis or deterministic run")
        elif members and all(map(_numbers, members)):
            for i in (i for i in single if not _numbers(kept[i])):
                kept[i] = kept[i].assign_coords(number=((), 0, members[0]["number"].attrs))
                warn(
                    "A forecast with no member number is taken for the control, member 0.",
                    advice="If it is another model's, leave out its files.",
                )
        for i, kind in kinds.items():
            if kind:
                left.setdefault(files[i][0], set()).add(kind)
                kept[i] = kept[i].drop_vars([name])
    if listed := [f"the {' and the '.join(sorted(own))} in {path}" for path, own in left.items()]:
        more = f"; and those of {len(listed) - 4} more files" if listed[4:] else ""
        warn(
            f"These are no members, and are left out: {'; '.join(listed[:4])}{more}.",
            advice="To be rid of this warning, open only the members.",
        )
    pairs = zip(files, kept, strict=True)
    return [(path, own) for (path, whole), own in pairs if len(own) == len(whole) or fields_of(own)]


def _numbers(data: xr.Dataset) -> list[str]:
    return names.keys(data["number"].values) if "number" in data.coords else []


def _is_single_run(data: xr.Dataset, name: Hashable) -> bool:
    """By GRIB's keys: a reanalysis, or a deterministic forecast."""
    attrs, numbers = data.variables[name].attrs, _numbers(data)
    if "GRIB_paramId" not in attrs or numbers not in ([], ["0"]):
        return False
    if "GRIB_stream" in attrs:
        return not numbers or attrs["GRIB_stream"] in _SINGLE_STREAMS
    return not numbers or attrs.get("GRIB_totalNumber") == 0


def _check_one_kind(name: Hashable, kinds: set[str]) -> None:
    """Several means may be the members of a larger ensemble. A mean and a spread are not."""
    if len(kinds) > 1:
        raise InputError(
            f"The files hold the ensemble {' and '.join(sorted(kinds))} of {name}, and no members.",
            advice="To fit, get the members. To draw about a mean, give it and the spread in files "
            "of their own, as " + option("mean") + " and " + option("spread") + ".",
        )
