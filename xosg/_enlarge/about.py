"""A state that has one state's model, and the members, the times and the history of other data."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from xosg._ensemble.tidy import Ensemble
from xosg._fit import forecasts, update
from xosg._fit.block import UpdateOptions
from xosg._model import bounds
from xosg._model.spread import LocalBlend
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
    """The mosaic is `prepared`. A state of forecasts needs the data's `start`."""
    bare = replace(migration.upgraded(mosaic), seams=None)
    own = update.summed_apart(bare, data, how, "the ensemble")

    def of_region(state: State, given: State) -> State:
        state = replace(
            state,
            layout=given.layout,
            timeline=given.timeline,
            history=given.history,
            provisional=None,
        )
        if state.statistics.forecasts:
            assert start is not None
            return replace(state, history=_with_like_starts(state, start))
        if state.model and isinstance(blend := state.model.spread, LocalBlend):
            blend = _for_members(blend, state.spec.members, data.members)
            return replace(state, model=replace(state.model, spread=blend))
        return state

    return replace(mosaic, states=list(map(of_region, mosaic.states, own.states)))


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
