"""An ensemble's mean, its spread and their like, which must not be taken for members."""

import re
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import in_python, option
from xosg._ensemble.axes import NAMES
from xosg._runtime import warn
from xosg.errors import InputError

# MARS types, and GRIB2's code table 4.7.
_MARS = {
    **dict.fromkeys(("em", "taem", "hcmean", "cm"), "mean"),
    **dict.fromkeys(("es", "taes", "ses", "cs"), "spread"),
    **dict.fromkeys(("ep", "fp", "pb", "pd", "efi", "sot"), "probability"),
}
_DERIVED = {0: "mean", 1: "mean", 2: "spread", 3: "spread", 4: "spread", 6: "mean"}
_MEAN = re.compile(r"mean|average|avg|median")
_SPREAD = re.compile(r"spread|spr|std1?|stde?v|stddev|standard[ _]deviation|variance|var1?")
_STATISTIC = rf"{_MEAN.pattern}|{_SPREAD.pattern}|min(?:imum)?|max(?:imum)?|range|sum|pctl"
_DECLARED = {
    "cell_methods": rf"\b(?:{'|'.join(NAMES['member'])})\w* ?: *(?:\w+: *)*({_STATISTIC})\b",
    "long_name": rf"\bensemble[ _-]({_STATISTIC})\b",
    "statistic": rf"\bensemble[ _-]({_STATISTIC})\b",
    "history": rf"\bcdo\b.*?\s-?ens({_STATISTIC})[\s,]",
}
_LABEL = re.compile(rf"(?i)(ens(emble)?[ _-]?|ge)?({_STATISTIC}|[\d.]+ ?%|[\d.]+th)")

# Of each member. A few sites give as many over more steps.
ENOUGH_VALUES = 32
_MOST_FIELDS, _MOST_VALUES, _FEWEST_VALUES = 8, 1000, 8
# In spreads of the members. Nine in ten values of a packed statistic are nearer to it than this,
# and one in ten of a member's.
_NEAR = 0.15
# In typical distances of a member from the median. No member is so far at most of its points.
_FAR = 30


def stated(data: xr.Dataset, name: Hashable) -> str | None:
    """The statistic of an ensemble that a file says this variable is."""
    attrs = data.attrs | data.variables[name].attrs
    if "GRIB_derivedForecast" in attrs:
        return _DERIVED.get(attrs["GRIB_derivedForecast"], "statistic")
    if attrs.keys() & {"GRIB_probabilityType", "GRIB_percentileValue"}:
        return "probability"
    found = (re.search(sign, str(attrs.get(key)), re.I) for key, sign in _DECLARED.items())
    said = next((match[1].lower() for match in found if match), None)
    return _MARS.get(str(attrs.get("GRIB_dataType")), said)


def warn_if_swapped(data: xr.Dataset, names: Sequence[str], what: str, *, is_spread: bool) -> None:
    """Of a mean that its file calls a spread, or the reverse."""
    for name in names:
        if (said := stated(data, name)) and (_MEAN if is_spread else _SPREAD).fullmatch(said):
            warn(
                f"{name} of " + what + f" is an ensemble's {said}, by its attributes.",
                advice=f"Give the {'spread' if is_spread else 'mean'} there; is it swapped with "
                + option("mean" if is_spread else "spread")
                + "?",
            )


def check_labels(labels: Sequence[object], dim: str) -> None:
    places = [i for i, label in enumerate(labels) if _LABEL.fullmatch(str(label).strip())]
    if 0 < len(places) < len(labels):
        raise InputError(
            f"{[labels[i] for i in places]} along {dim!r} are statistics, not members.",
            advice=in_python(f"Leave them out, as with ds.drop_isel({{{dim!r}: {places}}})."),
        )


def _statistic_of(rest: ndarray, own: ndarray, far: bool) -> str | None:
    """What these values are of the members (member, value), if they are no member themselves."""
    # Cells at a bound, as dry ones are, are alike in every statistic.
    telling = (np.ptp(rest, axis=0) > 0) & (own > own.min()) & (own < own.max())
    rest, own = rest[:, telling], own[telling]
    if len(own) < _FEWEST_VALUES:
        return None
    count, spread = len(rest), rest.std(axis=0)

    # Models with biases of their own keep their order, and the warmest is always the maximum.
    scale = np.minimum(spread, (rest - rest.mean(axis=1, keepdims=True)).std(axis=0))

    def equals(values: ndarray, statistic: ndarray) -> bool:
        return bool(np.mean(np.abs(values - statistic) < _NEAR * scale) > 0.9)

    # Members that keep their order, as multiples of one map do, can be this by chance.
    if own.min() >= 0 and np.ptp(rest.argmax(axis=0)):
        # The divisor is the count, or one less; and the mean may be among the rest.
        spreads = [spread * np.sqrt(count / n) for n in range(max(count - 2, 1), count + 1)]
        if any(equals(values, one) for values in (own, np.sqrt(own)) for one in spreads):
            return "spread"
    # The spread of a larger ensemble, of which these are a few members.
    if far and own.min() >= 0 and 0.2 < np.median(own / spread) < 5:
        return "spread"
    centres: dict[str, Callable] = {
        "mean": np.mean,
        "median": np.median,
        "minimum": np.min,
        "maximum": np.max,
    }
    return next((name for name, of in centres.items() if equals(own, of(rest, axis=0))), None)


def _impostors(values: ndarray) -> dict[int, str]:
    """Those of (member, value) that are a statistic of the others, or else "far" from them."""
    values = values[:, :: -(-values.shape[1] // _MOST_VALUES)].astype(float)
    values = values[:, np.isfinite(values).all(axis=0)]
    if values.shape[1] < _FEWEST_VALUES:
        return {}
    distances = np.abs(values - np.median(values, axis=0))
    order, usual = np.argsort(distances.mean(axis=1)), np.median(distances.mean(axis=1))
    far = np.quantile(distances, 0.25, axis=1) > (_FAR * usual or np.inf)
    found = dict.fromkeys(np.flatnonzero(far).tolist(), "far")
    # A statistic is among the furthest or the nearest. What is found no longer hides the next.
    for index in 2 * [*dict.fromkeys([*order[::-1][:4].tolist(), *order[:3].tolist()])]:
        rest = np.delete(values, [*{*found, index}], axis=0)
        if len(rest) > 1 and (kind := _statistic_of(rest, values[index], far[index])):
            found[index] = kind
    return found


def check_values(
    sample: ndarray, last: Callable[[], ndarray], fields: Sequence[str], dim: str
) -> None:
    """Refuse a spread among the members, and warn of what else is none.

    `sample` is (time, member, field, point). `last` reads the last steps, which must agree: at the
    start of a forecast the control is often the mean of the others.
    """
    if sample.shape[1] < 3:
        return

    def search(values: ndarray, field: int) -> dict[int, str]:
        return _impostors(values[:, :, field].swapaxes(0, 1).reshape(values.shape[1], -1))

    for field, name in enumerate(fields[:_MOST_FIELDS]):
        if not search(sample, field):
            continue
        if not (found := search(np.concatenate([sample[-1:], last()]), field)):
            continue
        said = " and ".join(
            f"the one at {index} is {'far from' if kind == 'far' else f'the {kind} of'} the others"
            for index, kind in sorted(found.items())
        )
        problem = f"Not all of {name} along {dim!r} look like members: counted from 0, {said}."
        advice = in_python(
            "Leave out any file of a mean, a spread or other units, or use "
            f"ds.drop_isel({{{dim!r}: {sorted(found)}}})."
        )
        if "spread" in found.values():
            raise InputError(problem, advice=advice)
        return warn(problem, advice=advice)
