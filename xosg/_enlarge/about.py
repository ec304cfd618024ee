"""A state that has one state's model, and the members, the times and the history of other data."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from xosg._coords.times import Timeline
from xosg._ensemble.tidy import Ensemble
from xosg._fit import forecasts, update
from xosg._fit.block import Screen, UpdateOptions
from xosg._model import bounds
from xosg._model.spread import LocalBlend
from xosg._numerics.arrays import remove_mean
from xosg._runtime import progress_bar
from xosg._state import migration, models
from xosg._state.history import History
from xosg._state.state import Mosaic, State

# Like starts tell as much of a forecast's variance as a degree of freedom for each day of lead,
# within these limits. At first the spread depends on the weather, and later on the season. On
# SEAS5, 5 gave the best likelihood in the first week and 20 after the second.
_PRIOR_FREEDOM, _DAY = (5, 20), 86_400
# The local level of a smaller ensemble's spread is taken from up to this many steps to either side.
_MOST_REACH = 32
# A few members may agree by chance, so next to only a spread of nothing is kept as it is.
_LARGEST_GAIN = 1e10
_GIVEN = "the ensemble"


def prepared(mosaic: Mosaic, *, by_lead: bool) -> Mosaic:
    """With its models and, if it is wanted and known, the spread by lead: both take some work."""
    mosaic = models.with_models(mosaic)
    if not by_lead or mosaic.first.statistics.forecasts or not forecasts.knows_leads(mosaic.first):
        return mosaic
    states = [
        replace(state, statistics=replace(state.statistics, forecasts=forecasts.by_lead(state)))
        for state in mosaic.states
    ]
    return replace(mosaic, states=states)


def about(mosaic: Mosaic, data: Ensemble, start: int | None, how: UpdateOptions) -> Mosaic:
    """The mosaic is `prepared`. With a `start`, a state of forecasts lends its spread by lead."""
    timeline, histories = _histories(mosaic, data, how)

    def of_region(state: State, history: History) -> State:
        layout = replace(state.layout, members=data.members, labels=None, aliases={})
        state = replace(state, layout=layout, timeline=timeline, history=history, provisional=None)
        if state.statistics.forecasts and start is not None:
            return replace(state, history=_with_like_starts(state, start))
        if state.model and isinstance(blend := state.model.spread, LocalBlend):
            blend = _for_members(blend, state.spec.members, data.members)
            return replace(state, model=replace(state.model, spread=blend))
        return state

    return replace(mosaic, states=list(map(of_region, mosaic.states, histories)))


def _histories(mosaic: Mosaic, data: Ensemble, how: UpdateOptions) -> tuple[Timeline, list]:
    """The data's timeline, and their history in each region. Variables that they lack are 0."""
    first = mosaic.first
    if first.spec.is_paper:  # its spread is that of the residual from the basis
        own = update.summed_apart(
            replace(migration.upgraded(mosaic), seams=None), data, how, _GIVEN
        )
        return own.first.timeline, [state.history for state in own.states]
    layout, timeline, block = update.alone(mosaic, data, how, _GIVEN)
    fields = np.isin(first.layout.fields, layout.fields)
    spec = replace(first.spec, fields=int(fields.sum()), members=data.members)
    reader = replace(first, layout=layout, timeline=timeline, spec=spec)
    with progress_bar(len(block.times), "Reading", how.progress) as bar:
        screen, every = Screen(block, reader, how, bar), np.ones(len(block.times), bool)
        a_step = 2 * fields.size * len(mosaic.grid_points) * layout.dtype.itemsize
        batches = list(screen.map(every, partial(_moments, fields), lambda steps: steps * a_step))
    screen.report(~every, len(mosaic.grid_points))
    timestamps = block.timestamps[screen.whole]
    timeline = timeline.including(np.column_stack([timestamps, timestamps]))
    times = timeline.calendar.times(timestamps)
    return timeline, [
        History.of(
            s.layout, s.grid_points, times, *([b[i][..., at] for b in batches] for i in (0, 1))
        )
        for s, at in zip(mosaic.states, mosaic.columns(), strict=True)
    ]


def _moments(
    fields: ndarray, step_indices: ndarray, timestamps: ndarray, values: ndarray
) -> ndarray:
    """The mean and the spread, each (time, field, point), in the places of these `fields`."""
    found = np.zeros((2, len(values), len(fields), values.shape[-1]), values.dtype)
    found[0][:, fields] = remove_mean(values)
    found[1][:, fields] = values.std(axis=1, ddof=1, dtype=float)
    return found


def _for_members(blend: LocalBlend, fitted: int, given: int) -> LocalBlend:
    """The blend for an ensemble of another size than was fitted.

    w² is about the share of signal in Var(d²), and the noise goes as 1 / (R − 1).
    """
    if (noise := (fitted - 1) / (given - 1)) == 1:
        return blend
    signal = blend.weight**2
    return replace(
        blend,
        weight=np.sqrt(signal / (signal + (1 - signal) * noise)),
        largest_gain=max(blend.largest_gain, _LARGEST_GAIN * (noise > 1)),
        reach=int(np.clip(blend.reach * noise, blend.reach, _MOST_REACH)),
    )


def _with_like_starts(state: State, start: int) -> History:
    """With the variance (ν d² + ν₀ c) / (ν + ν₀), where c is that of like starts at the same lead.

    That is the posterior mean under an inverse gamma prior of mean c, from ν = R − 1 degrees of
    freedom.
    """
    history = state.history
    assert history
    mean, spread = history.values()
    timestamps = state.timeline.calendar.timestamps(history.times)
    prior = np.clip((timestamps - start) / _DAY, *_PRIOR_FREEDOM)[:, None, None]
    share = prior / (prior + state.layout.members - 1)
    usual = usual_spread(state, start, timestamps, mean)
    blended = np.hypot(share**0.5 * usual, (1 - share) ** 0.5 * spread).astype(mean.dtype)
    return History.of(state.layout, state.grid_points, history.times, [mean], [blended])


def usual_spread(state: State, start: int, timestamps: ndarray, mean: ndarray) -> ndarray:
    """(time, field, point). Near a bound it follows the mean, as a climatology's does."""
    sums, model, timeline = state.statistics.forecasts, state.model, state.timeline
    assert sums
    assert model
    cases = forecasts.cases_of(timeline, start, timestamps)
    spread = np.sqrt(sums.variance(cases))
    if not model.near_bound.any():
        return spread
    expected = bounds.variance_function(mean, state.limits)
    return model.climatology.near_bounds(spread, expected, model.near_bound)
