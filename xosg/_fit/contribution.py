"""What a batch of steps gives one state."""

from dataclasses import dataclass
from typing import Self

from numpy import ndarray

from xosg._model.method import Digest, Method
from xosg._model.shared import SharedSums
from xosg._numerics.arrays import in_safe_precision


@dataclass(frozen=True)
class StepLabels:
    step_indices: ndarray
    phases: ndarray
    provisional: ndarray

    def __getitem__(self, steps: ndarray) -> Self:
        return type(self)(self.step_indices[steps], self.phases[steps], self.provisional[steps])


@dataclass(frozen=True)
class Contribution:
    digest: Digest
    mean: ndarray
    spread: ndarray
    shared: SharedSums

    @classmethod
    def of(
        cls,
        method: Method,
        anomalies: ndarray,
        mean: ndarray,
        labels: StepLabels,
        *,
        limits: ndarray,
        keep_all: bool,
    ) -> Self:
        digest, spread = method.digest(in_safe_precision(anomalies), labels.step_indices, keep_all)
        shared = SharedSums.of(
            mean,
            spread,
            phases=labels.phases,
            provisional=labels.provisional,
            limits=limits,
            anomalies=anomalies if method.fits_law_at_bounds else None,
        )
        return cls(digest, mean, spread.astype(mean.dtype, copy=False), shared)
