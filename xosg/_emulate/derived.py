"""What is derived from a state's sums in order to draw from it, kept from one call to the next."""

import hashlib
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from numpy import ndarray

from xosg._model.climatology import Climatology
from xosg._model.sampler import Sampler
from xosg._model.seams import SeamRecord, Seams
from xosg._model.stitch import Stitching
from xosg._model.weather import Weather
from xosg._runtime import blas_for
from xosg._state.state import State

Result = TypeVar("Result")

# Of what is remembered, apart from the latest.
_MOST_BYTES = 500e6
_MOST_RESULTS = 256
_remembered: OrderedDict[str, tuple[int, Any]] = OrderedDict()
_lock = threading.Lock()


def remembered(
    what: object, states: Sequence[State], derive: Callable[[], Result], size: int
) -> Result:
    """`derive()`, unless the same `what` was derived from states with the same checksums.

    The result takes about `size` bytes.
    """
    fingerprints = [state.fingerprint for state in states]
    if None in fingerprints:
        return derive()
    key = _digest((what, fingerprints))
    with _lock:
        if key in _remembered:
            _remembered.move_to_end(key)
            return _remembered[key][1]
    result = derive()
    with _lock:
        while _remembered and (
            len(_remembered) >= _MOST_RESULTS
            or sum(size for size, _ in _remembered.values()) > _MOST_BYTES
        ):
            _remembered.popitem(last=False)
        _remembered[key] = size, result
    return result


def _digest(value: object) -> str:
    """Arrays in the value are read where they are, and not copied."""
    digest = hashlib.sha256()
    digest.update(pickle.dumps(value, 5, buffer_callback=lambda array: digest.update(array.raw())))
    return digest.hexdigest()


def _model_bytes(state: State) -> int:
    """A model takes about as much memory as its sums."""
    return state.record.nbytes + state.basis.values.nbytes


@dataclass(frozen=True)
class Derived:
    sampler: Sampler
    climate: Climatology
    weather: Weather | None
    near_bound: ndarray  # each field's share of values near a bound
    stream: int
    weather_stream: int

    def with_weather_of(self, other: Self) -> Self:
        weather = self.weather.like(other.weather) if self.weather and other.weather else None
        return replace(self, weather=weather, weather_stream=other.weather_stream)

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
        sampler = state.method.sampler(state.period, effects).lean(state.layout.dtype)
    weather = sampler.scaling.weather(climate.mean_square)
    return Derived(sampler, climate, weather, effects.near_bound, state.stream, state.stream)


def derived(state: State) -> Derived:
    return remembered("model", [state], partial(_derive, state), _model_bytes(state))


@dataclass(frozen=True)
class DerivedSeams:
    means: Sampler
    stitching: Stitching
    # The `restoring_gain` of each (field, point); NaN until some call has needed it.
    gains: ndarray


def _derive_seams(seams: State) -> DerivedSeams:
    assert isinstance(seams.method, Seams)
    assert isinstance(seams.record, SeamRecord)
    with blas_for(seams.method.size):
        means = seams.method.sampler(
            seams.period, seams.shared.effects(seams.steps, seams.limits)
        ).lean(seams.layout.dtype)
    gains = np.full((seams.method.fields, len(seams.grid_points)), np.nan)
    return DerivedSeams(means, seams.method.stitching(seams.record), gains)


def derived_seams(seams: State, regions: list[State]) -> DerivedSeams:
    return remembered(
        "seams", [seams, *regions], partial(_derive_seams, seams), _model_bytes(seams)
    )
