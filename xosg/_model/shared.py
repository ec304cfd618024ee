"""The sums that are the same for every method. They need only the mean and the spread."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.bounds import BoundSums
from xosg._model.climatology import TERMS, ClimateSums
from xosg._model.sums import Sums, group, stored


@dataclass(frozen=True)
class SharedSums(Sums):
    provisional_steps: ndarray = stored(
        "sum_provisional_steps", "", "number of provisional (ERA5T) time steps"
    )
    bounds: BoundSums = group(BoundSums)
    climate: ClimateSums = group(ClimateSums)

    @classmethod
    def empty(cls, fields: int, points: int) -> Self:
        return cls.zeros({"field": fields, "point": points, "term": TERMS})

    @classmethod
    def of(
        cls,
        mean: ndarray,
        spread: ndarray,
        *,
        phases: ndarray,
        provisional: ndarray,
        limits: ndarray,
    ) -> Self:
        """From (time, field, point), and each step's phases and whether it is provisional."""
        return cls(
            provisional_steps=np.array(float(provisional.sum())),
            bounds=BoundSums.of(mean, spread, limits),
            climate=ClimateSums.of(phases, spread),
        )
