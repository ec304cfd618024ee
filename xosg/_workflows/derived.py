"""What is derived from a state's sums in order to draw from it, kept from one call to the next."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from numpy import ndarray

from xosg._model.climatology import Climatology
from xosg._model.sampler import Sampler
from xosg._model.weather import Weather
from xosg._runtime import blas_for
from xosg._state.state import State

Result = TypeVar("Result")

# The states whose models are remembered have sums of at most this size between them, apart from
# the latest. A model takes about as much memory as its sums.
_MOST_BYTES = 500e6
_MOST_STATES = 256
_remembered: OrderedDict[str, tuple[int, Any]] = OrderedDict()
_lock = threading.Lock()


def remembered(state: State, derive: Callable[[State], Result]) -> Result:
    """`derive(state)`, unless it has been worked out for a state with the same checksums."""
    if state.fingerprint is None:
        return derive(state)
    key = f"{derive.__name__} {state.fingerprint}"
    with _lock:
        if key in _remembered:
            _remembered.move_to_end(key)
            return _remembered[key][1]
    result = derive(state)
    with _lock:
        while _remembered and (
            len(_remembered) >= _MOST_STATES
            or sum(size for size, _ in _remembered.values()) > _MOST_BYTES
        ):
            _remembered.popitem(last=False)
        _remembered[key] = state.record.nbytes + state.basis.values.nbytes, result
    return result


@dataclass(frozen=True)
class Derived:
    sampler: Sampler
    climate: Climatology
    weather: Weather | None
    near_bound: ndarray  # each field's share of values near a bound
    stream: int
    weather_stream: int

    def at(self, fields: ndarray, points: ndarray) -> Self:
        return replace(
            self,
            sampler=self.sampler.at(fields, points),
            climate=self.climate.at(fields, points),
            weather=self.weather.at(fields, points) if self.weather else None,
            near_bound=self.near_bound[fields],
        )


def _derive(state: State) -> Derived:
    effects, climate = state.shared.effects(state.steps, state.limits), state.climatology()
    with blas_for(state.method.size):
        sampler = state.method.sampler(state.period, effects)
    weather = sampler.scaling.weather(climate.mean_square)
    return Derived(sampler, climate, weather, effects.near_bound, state.stream, state.stream)


def derived(state: State) -> Derived:
    return remembered(state, _derive)
