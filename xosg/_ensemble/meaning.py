"""Variables that are numbers, but not of a kind that can be fitted as they are."""

import re
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from xosg._advice import Phrase, option
from xosg._coords import units
from xosg._coords.times import Step, Timeline
from xosg._ensemble import periods
from xosg._ensemble.layout import Layout, VariableSpec
from xosg._ensemble.tidy import Ensemble
from xosg._numerics.arrays import is_value
from xosg._runtime import warn
from xosg.errors import InputError

_ANGLE = re.compile(
    r"(?i)(°|deg(ree)?s?|rad(ian)?s?)([ _]?\(?(t|true|magnetic|n|north|from .*)\)?)?"
)
_DIRECTION = re.compile(
    r"(?<![a-z])(w(i?nd|ave)?_?dir|wd|dd|mwd|mdww|mdts|dwi|drct|azimuth|bearing|heading)(?![a-z])"
    r"|(wind|wave|swell|current|from|to)[ _]?direction"
)
# Angles that never pass from 360° to 0°, and temperatures in bare "degrees".
_NOT_CIRCULAR = re.compile(
    r"temp|dew|zenith|elevation|slope|latitude|spread|width|(?<![a-z])(t|t2m|tas\w*|sst|sza)(?![a-z])"
)
_SAMPLED_MEMBERS, _SAMPLED_POINTS, _SAMPLED_STEPS = 3, 24, 500


def _is_direction(quantity: VariableSpec) -> bool:
    names = [
        quantity.name,
        *(quantity.attrs.get(key, "") for key in ("standard_name", "long_name")),
    ]
    words, own = " ".join(names).lower(), quantity.attrs.get("units", "").strip()
    if names[1].endswith(("_from_direction", "_to_direction")):
        return True
    if _ANGLE.fullmatch(own):
        return not _NOT_CIRCULAR.search(words)
    return own in ("", "1", "~") and bool(_DIRECTION.search(words))


def warn_of_directions(layout: Layout) -> None:
    if angles := [q.name for q in layout.quantities if _is_direction(q)]:
        warn(
            f"{', '.join(angles)}: a direction is fitted as a number, so 359° is far from 1°.",
            advice="Fit the two components instead.",
        )


def breaks_bounds(sample: ndarray, low: float | None, high: float | None) -> bool:
    """Whether (time, member, field, point) is not what its name says, such as an anomaly of rain.

    Packing leaves dry maps a little below zero, which breaks nothing.
    """
    sample = np.where(is_value(sample), sample, np.nan)
    values = sample[~np.isnan(sample)]
    beyond = np.abs(values - np.clip(values, low, high))
    if not beyond.any():
        return False
    if (values > 0).any() and not beyond.all():
        far = beyond.sum() > 0.25 * np.abs(values).sum() and beyond.max() > 1e-3 * np.ptp(values)
        return bool(far)
    flat_maps = (
        sample.shape[-1] > 1 and not (np.fmax.reduce(sample, -1) > np.fmin.reduce(sample, -1)).any()
    )
    packing = beyond.max() < 1e-3 and (flat_maps or len(np.unique(beyond)) <= 3)
    return bool(beyond.max() > 1e-12 and not packing)


def restarts_of_totals(before: ndarray, after: ndarray) -> ndarray | None:
    """If series (step, member, point) are rising totals, the steps at which they start again."""
    size_before, size_after = (np.abs(side).sum(axis=(1, 2)) for side in (before, after))
    restarts: ndarray = size_after < 0.5 * size_before
    # Sunshine too rises and then vanishes, if it is seen only a few times a day.
    if restarts.mean() > (0.26 if size_after[restarts].all() else 0.15):
        return None
    changes, before = (after - before)[~restarts], before[~restarts]
    if len(changes) < 5 or np.count_nonzero(changes) < 24 or after.min() < -0.05 * after.max():
        return None
    # A shower too builds up and then stops, but not on schedule, and over a few steps at most.
    rises, at = changes.clip(min=0).sum(axis=(1, 2)), np.flatnonzero(restarts)
    scheduled = len(at) > 2 and np.gcd.reduce(np.diff(at)) >= 4
    if not scheduled and rises.sum() ** 2 < (1.5 + 4 * len(at)) * np.square(rises).sum():
        return None
    rise, fall = rises.sum(), -changes.clip(max=0).sum()
    # A mere trend is steady and far from zero, or members scatter about it anew at each step.
    from_zero = size_before.min() < 0.3 * size_after.max()
    uneven = changes.std(axis=(0, 1)).sum() > 0.5 * changes.mean(axis=(0, 1)).sum()
    ahead = before - before.mean(axis=1, keepdims=True)
    stay_ahead = (ahead * changes).sum() >= -0.5 * np.square(ahead).sum()
    return restarts if fall < 0.03 * rise and (from_zero or uneven) and stay_ahead else None


@dataclass(frozen=True)
class SeriesSample:
    """A block's first steps, for a few members at a few points."""

    step_indices: ndarray
    values: ndarray  # (time, member, field, point)

    @classmethod
    def of(cls, step_indices: ndarray, values: ndarray) -> "SeriesSample":
        stride = -(-values.shape[-1] // _SAMPLED_POINTS)
        few = values[:_SAMPLED_STEPS, :_SAMPLED_MEMBERS, :, ::stride]
        return cls(step_indices[:_SAMPLED_STEPS], few.copy())

    def after(self, earlier: "SeriesSample | None") -> "SeriesSample":
        if earlier is None or len(earlier.step_indices) == _SAMPLED_STEPS:
            return earlier or self
        step_indices = np.concatenate([earlier.step_indices, self.step_indices])
        return SeriesSample.of(step_indices, np.concatenate([earlier.values, self.values]))

    def warn_of_totals(self, layout: Layout) -> None:
        """Of totals since the start of a forecast, which no attribute need mark."""
        joined = np.flatnonzero(np.diff(self.step_indices) == 1)
        for quantity, fields in layout.slices() if len(joined) else ():
            own = self.values[:, :, fields].reshape(*self.values.shape[:2], -1).astype(float)
            sign = -1 if own.sum() < 0 else 1
            restarts = restarts_of_totals(sign * own[joined], sign * own[joined + 1])
            if restarts is not None and not units.size_in(quantity.attrs.get("units"), "K"):
                several = bool(restarts.any()) or len(joined) < len(own) - 1
                warn(
                    f"{quantity.name} looks like a total accumulated since the start of a "
                    "forecast. Its members would rise and fall, which gives negative amounts "
                    "between steps.",
                    advice="Fit the amount of each step instead: "
                    + Phrase("open the files with xosg.open_ensemble(paths, ", "pass ")
                    + option("deaccumulate", [quantity.name])
                    + Phrase(
                        "), or take differences (of a table of starts and leads, along the leads): "
                        + _remedy(quantity, layout.time_dim, sign, several),
                        ".",
                    ),
                )


def _remedy(quantity: VariableSpec, dim: str, sign: int, several: bool) -> str:
    total = f"ds[{quantity.name!r}]"
    amounts = f"{total}.diff({dim!r})"
    if several:
        # Where a forecast starts again, its total is the step's amount.
        others = [other for other in quantity.dims if other != dim]
        goes_on = f"d.sum({others}) {'>=' if sign > 0 else '<='} 0"
        amounts = f"{amounts}.where(lambda d: {goes_on}, {total}.isel({dim}=slice(1, None)))"
    return f"ds = ds.isel({dim}=slice(1, None)).assign({{{quantity.name!r}: {amounts}}})"


def warn_of_longer_periods(layout: Layout, fitted: Timeline, given: Ensemble) -> None:
    """Of a lone step that covers the steps before it too, as the end of a bucket does."""
    for name in layout.names if len(given.timestamps) == 1 and not fitted.step.monthly else ():
        seconds = periods.lengths(given.data, name, given.time)
        if seconds is not None and seconds[0] > periods.ALIKE * fitted.step.size > 0:
            warn(
                f"{name} covers a period of {periods.hours_text(seconds)} hours, but the "
                f"state's step is {fitted.step.text(fitted.calendar)}.",
                advice="For the amount of its own step, open the step before it too, with "
                + option("deaccumulate", [name])
                + ", and update with "
                + option("overlap", "skip")
                + ".",
            )


def check_totals(layout: Layout, fitted: Timeline, given: Ensemble, what: str) -> None:
    """Refuse totals over another period than the state's, whose spread is not the state's."""
    step = Step.of(given.calendar, given.timestamps, sure=True)
    totals = [quantity.name for quantity in layout.quantities if quantity.is_total]
    if totals and fitted.step.size and len(given.timestamps) > 2 and step != fitted.step:
        others = [name for name in layout.names if name not in totals]
        ours = fitted.step.text(fitted.calendar)
        raise InputError(
            f"{', '.join(totals)} of " + what + f" is a total over {step.text(given.calendar)}, "
            f"but the state has learnt the spread of totals over {ours}.",
            advice=f"Give totals over {ours}, and add up the members; or fit a state to totals "
            "over the other period."
            + (" Draw the rest with " + option("variables", others) + "." if others else ""),
        )
