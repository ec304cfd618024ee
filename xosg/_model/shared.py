"""The sums that are the same for every method."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._model.bounds import BoundEffects, BoundSums
from xosg._model.censoring import CLASSES, CensoringSums
from xosg._model.climatology import TERMS, ClimateSums
from xosg._model.method import Method
from xosg._numerics.stored import Sums, group, stored


@dataclass(frozen=True)
class SharedSums(Sums):
    provisional_steps: ndarray = stored(
        "sum_provisional_steps", "", "number of provisional (ERA5T) time steps"
    )
    bounds: BoundSums = group(BoundSums)
    climate: ClimateSums = group(ClimateSums)
    censoring: CensoringSums = group(CensoringSums)

    @classmethod
    def empty(cls, method: Method) -> Self:
        return cls.zeros(
            method.sizes | {"term": TERMS, "class": CLASSES * method.fits_law_at_bounds}
        )

    @classmethod
    def of(
        cls,
        mean: ndarray,
        spread: ndarray,
        *,
        phases: ndarray,
        provisional: ndarray,
        limits: ndarray,
        anomalies: ndarray | None,
    ) -> Self:
        """From (time, field, point), and each step's phases and whether it is provisional.

        The anomalies are given only for a method that fits the law at bounds.
        """
        return cls(
            provisional_steps=np.array(float(provisional.sum())),
            bounds=BoundSums.of(mean, spread, limits),
            climate=ClimateSums.of(phases, spread),
            censoring=CensoringSums.from_arrays({})
            if anomalies is None
            else CensoringSums.of(anomalies, mean, spread, limits),
        )

    def effects(self, steps: int, limits: ndarray) -> BoundEffects:
        values = steps * self.bounds.variance_function.shape[1]
        return BoundEffects(self.bounds.near / values, self.censoring.linear_shares(limits))
