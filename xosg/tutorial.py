"""Synthetic data for trying xosg with no download."""

from collections.abc import Mapping, Sequence
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from xosg._options import whole_number
from xosg._synthetic import SyntheticWinds
from xosg.errors import InputError

__all__ = ["synthetic_ensemble"]

_DIMS = ("number", "time", "latitude", "longitude")
_WINDS = {"u10": ("U", "eastward_wind"), "v10": ("V", "northward_wind")}
_ATTRS = {
    "number": {"standard_name": "realization", "long_name": "ensemble member", "units": "1"},
    "time": {
        "standard_name": "time",
        "long_name": "time",
        "axis": "T",
        "units_metadata": "leap_seconds: none",
    },
    "latitude": {
        "standard_name": "latitude",
        "long_name": "latitude",
        "units": "degrees_north",
        "axis": "Y",
    },
    "longitude": {
        "standard_name": "longitude",
        "long_name": "longitude",
        "units": "degrees_east",
        "axis": "X",
    },
}
_ROUNDING = 1e-6  # of a cell


def synthetic_ensemble(
    steps: int = 248,
    *,
    start: str | date | np.datetime64 = "2014-01-01",
    members: int = 10,
    box: Sequence[float] = (33, 60, 12, 30),
    spacing: float = 0.5,
    freq: str = "3h",
    seed: int = 0,
    slow: Mapping[float, float] | None = None,
    chunks: int | Mapping[str, int] | None = None,
    dtype: DTypeLike = "float32",
) -> xr.Dataset:
    """Make a synthetic wind ensemble with the shape and names of ERA5's.

    The members share a mean wind, with weather and a daily and an annual cycle. Their anomalies
    have a broad spatial spectrum, drift east by a cell a step, fade within eight steps, and are
    correlated between the components. Their spread, about 0.3 m/s, varies with the weather, the
    terrain and the hour. None of this is drawn from the model that xosg fits.

    For one `spacing` and `freq`, a value depends only on the seed, the member, the time and the
    position, to float32 rounding. So a later `start` continues an earlier ensemble.

    Parameters
    ----------
    steps : int
        The number of time steps. The default is January at three hours.
    start : str or datetime
        The first time.
    members : int
        The number of members.
    box : (west, east, south, north)
        In degrees, ends included. A box 360° wide leaves out the repeated column, and one from
        170 to -170 crosses the date line.
    spacing : float
        The grid spacing in degrees.
    freq : str
        The time step, as pandas spells it: ``"3h"``, ``"1D"``, ``"MS"``.
    seed : int
        Picks the weather and the members.
    slow : dict, optional
        Give each member slow offsets, as real members have: ``{time scale in steps: standard
        deviation in m/s}``. At three hours, ``{240: 0.05}`` is an offset of 0.05 m/s that lasts
        about a month. A time scale of ``math.inf`` gives one that never changes. See the notes.
    chunks : int or {"time": int}, optional
        Make the values lazily with dask, this many steps a block.
    dtype : {"float32", "float64"}
        The type of the result. The arithmetic is float32 in either case.

    Returns
    -------
    xarray.Dataset
        ``u10`` and ``v10`` on ``(number, time, latitude, longitude)``, latitude descending.

    Notes
    -----
    Slow offsets are added to the ensemble that the same call gives without them, so the
    difference of the two is the offsets alone. They are independent of it, of one another and
    between members, and ignore the weather. One of time scale τ and standard deviation σ has the
    covariance

        σ² exp(−(Δsteps / τ)²) exp(−(Δlatitude² + Δlongitude²) / (30°)²)

    to within 0.001 σ², and a correlation of −0.5 between u10 and v10. The variance that it adds to
    a mean over any steps and points is the mean of this covariance over all pairs of them. On
    grids of up to 3°, its pattern is broader than that of the other anomalies.

    Examples
    --------
    >>> from xosg.tutorial import synthetic_ensemble
    >>> dict(synthetic_ensemble(8).sizes)
    {'number': 10, 'time': 8, 'latitude': 37, 'longitude': 55}
    >>> synthetic_ensemble(2920, start="2015-01-01", chunks=730).chunks["time"]
    (730, 730, 730, 730)
    """
    time = _times(start, whole_number("steps", steps, 1), freq)
    lat, lon = _grid(box, spacing)
    members, seed = whole_number("members", members, 1), whole_number("seed", seed, 0)
    source = SyntheticWinds(
        lat, lon, float(spacing), members, seed, _float_type(dtype), _offsets(slow)
    )
    ticks, hours = _ticks(time, freq), _seconds(time) / 3600
    if chunks is None:
        winds = source.block(ticks, hours, threaded=True)
    else:
        winds = _lazy_winds(source, ticks, hours, _block_length(chunks, steps))
    return _as_dataset(winds, (np.arange(members), time, lat, lon), seed)


def _float_type(dtype: Any) -> str:
    for name in ("float32", "float64"):
        try:
            if np.dtype(dtype) == name:
                return name
        except TypeError:
            break
    raise InputError(f"dtype cannot be {dtype!r}.", advice="It must be 'float32' or 'float64'.")


def _offsets(slow: Mapping[float, float] | None) -> tuple[tuple[float, float], ...]:
    if slow is None:
        return ()
    if isinstance(slow, Mapping) and all(isinstance(x, Real) for x in (*slow, *slow.values())):
        offsets = tuple(sorted((float(steps), float(size)) for steps, size in slow.items()))
        if all(steps >= 1 and 0 <= size < np.inf for steps, size in offsets):
            return offsets
    raise InputError(
        f"slow cannot be {slow!r}.",
        advice="It maps time scales of at least 1 step to standard deviations of at least 0 m/s, "
        "such as {240: 0.05}.",
    )


def _block_length(chunks: Any, steps: int) -> int:
    if isinstance(chunks, Mapping):
        if set(chunks) != {"time"}:
            raise InputError(
                f"chunks splits only time; got {chunks!r}.", advice="Pass {'time': steps}."
            )
        chunks = chunks["time"]
    return steps if chunks == -1 else whole_number("chunks", chunks, 1)


def _times(start: Any, steps: int, freq: str) -> pd.DatetimeIndex:
    try:
        first = pd.Timestamp(str(start))
        time = pd.date_range(first, periods=steps, freq=freq, unit="ns")
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"Cannot make {steps} steps of freq={freq!r} from start={start!r}.",
            advice="Pass a start such as '2014-01-01' and a freq such as '3h', and stay within "
            "the years 1678 to 2261.",
        ) from error
    return time if time.tz is None else time.tz_convert(None)


def _seconds(time: pd.DatetimeIndex) -> NDArray:
    return time.to_numpy().astype("datetime64[s]").astype(np.int64)


def _months(time: pd.DatetimeIndex) -> NDArray:
    return time.to_numpy().astype("datetime64[M]").astype(np.int64)


def _ticks(time: pd.DatetimeIndex, freq: str) -> NDArray:
    """Each time as a whole number of steps since 1970."""
    sample = pd.date_range("1970-01-01", periods=12, freq=freq, unit="s")
    for count in (_seconds, _months):
        lengths = np.unique(np.diff(count(sample)))
        if len(lengths) == 1 and lengths[0] > 0:
            return count(time[:1]) // lengths[0] + np.arange(len(time))
    raise InputError(
        f"freq cannot be {freq!r}.",
        advice="It must be a regular forward step, such as '3h' or 'MS'.",
    )


def _grid(box: Sequence[float], spacing: float) -> tuple[NDArray, NDArray]:
    if not (isinstance(spacing, Real) and 0 < float(spacing) <= 180):
        raise InputError(
            f"spacing cannot be {spacing!r}.", advice="It must be above 0 and at most 180 degrees."
        )
    west, width, south, north = _checked_box(box)
    rows = int((north - south) / spacing + _ROUNDING) + 1
    columns = min(int(width / spacing + _ROUNDING) + 1, int(np.ceil(360 / spacing - _ROUNDING)))
    lat, lon = north - spacing * np.arange(rows), west + spacing * np.arange(columns)
    return lat.round(10), lon.round(10)


def _checked_box(box: Sequence[float]) -> tuple[float, float, float, float]:
    """The west edge, the width, and the south and north edges."""
    refusal = InputError(
        f"box cannot be {box!r}.",
        advice="It must be (west, east, south, north) in degrees, at most 360 wide and with "
        "-90 <= south <= north <= 90.",
    )
    try:
        west, east, south, north = map(float, box)
    except (TypeError, ValueError) as error:
        raise refusal from error
    width = east - west if east >= west else east - west + 360
    if not (0 <= width <= 360 and -90 <= south <= north <= 90):
        raise refusal
    return west, width, south, north


def _lazy_winds(source: SyntheticWinds, ticks: NDArray, hours: NDArray, length: int) -> Any:
    """One task a block, which makes both components."""
    import dask.array as da
    from dask.base import tokenize

    return da.blockwise(
        source.block,
        "cmtyx",
        da.from_array(ticks, chunks=length),
        "t",
        da.from_array(hours, chunks=length),
        "t",
        new_axes={"c": 2, "m": source.members, "y": len(source.lat), "x": len(source.lon)},
        meta=np.empty((0,) * 5, source.dtype),
        name="synthetic-" + tokenize(vars(source), ticks, hours, length),
    )


def _as_dataset(winds: Any, labels: Sequence[Any], seed: int) -> xr.Dataset:
    ensemble = xr.Dataset(
        attrs={
            "Conventions": "CF-1.11",
            "title": "Synthetic wind ensemble in the shape of ERA5 (not real data)",
            "history": f"Made by xosg.tutorial.synthetic_ensemble with seed {seed}",
        }
    )
    for dim, values in zip(_DIMS, labels, strict=True):
        ensemble.coords[dim] = xr.Variable(dim, values, _ATTRS[dim], {"_FillValue": None})
    for index, (name, (letter, standard_name)) in enumerate(_WINDS.items()):
        long_name = f"10 metre {letter} wind component"
        attrs = {"standard_name": standard_name, "long_name": long_name, "units": "m s**-1"}
        ensemble[name] = (_DIMS, winds[index], attrs)
    return ensemble
