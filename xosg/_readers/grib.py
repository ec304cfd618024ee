"""A GRIB file as the few Datasets that its messages fit into."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xosg._advice import in_python
from xosg._ensemble.era5t import is_provisional
from xosg._runtime import require
from xosg.errors import InputError

_VERSION = "experimentVersionNumber"
# Messages that differ in any of these do not fit one of cfgrib's hypercubes.
_KIND = (
    *("paramId", "typeOfLevel", "dataType", "stepType", "stepUnits", "gridType", "numberOfPoints"),
    *("edition", "centre", "subCentre", _VERSION),
)


def open_grib(path: Path) -> list[xr.Dataset]:
    """Final and provisional messages come apart, so that neither hides the other."""
    cfgrib = require("cfgrib", "grib", "Reading GRIB")
    with tempfile.TemporaryDirectory(prefix="xosg-") as folder:
        # cfgrib scans the file once, and keeps its index here rather than beside the user's data.
        indexpath = str(Path(folder, "index")).replace("{", "{{").replace("}", "}}")
        index = cfgrib.dataset.open_fileindex(
            cfgrib.messages.FileStream(str(path), errors="raise"),
            indexpath,
            {*cfgrib.dataset.compute_index_keys(), *_KIND},
        )
        _check_distinct(index, path)
        versions = index[_VERSION]

        def part(keys: dict[str, Any]) -> xr.Dataset:
            wanted = {key: keys.get(key, index[key]) for key in _KIND}
            options = {"indexpath": indexpath, "errors": "raise", "filter_by_keys": wanted}
            data = xr.open_dataset(
                path, engine="cfgrib", backend_kwargs=options, decode_timedelta=True
            )
            version = keys.get(_VERSION, versions[0])
            if is_provisional(versions).any():
                return data.assign_coords(expver=version)
            return data.assign_attrs(GRIB_experiment=version) if len(versions) > 1 else data

        if len(versions) == 1:
            try:
                return [part({})]
            except cfgrib.DatasetBuildError:
                pass
        columns = [index.index_keys.index(key) for key in _KIND]
        kinds = dict.fromkeys(tuple(row[i] for i in columns) for row, _ in index.iter_index())
        return [part(dict(zip(_KIND, kind, strict=True))) for kind in kinds]


def _check_distinct(index: Any, path: Path) -> None:
    """Of messages with the same header cfgrib reads the first, and says nothing."""
    repeated = [ids for _, ids in index.iter_index() if len(ids) > 1]
    for ids in repeated[:: max(len(repeated) // 8, 1)]:
        first, last = index.get_field(ids[0]), index.get_field(ids[-1])
        if not np.array_equal(first["values"], last["values"], equal_nan=True):
            raise InputError(
                f"{path} holds different fields of {first['shortName']} for the same member, time "
                f"and level.",
                advice=_how_to_choose(first, last),
            )


def _how_to_choose(one: Any, other: Any) -> str:
    for key in ("system", "method", "origin", "referenceDate", "hdate"):
        if one.get(key) != other.get(key):
            return in_python(
                f"They differ in {key} ({one.get(key)!r} and {other.get(key)!r}). Choose one, as "
                f"with xarray.open_dataset(path, filter_by_keys={{{key!r}: {one.get(key)!r}}})."
            )
    return "If it was joined from several downloads, open those apart; otherwise download it again."
