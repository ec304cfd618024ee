"""What the first fit fixes, and every later sum and estimate depends on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from xosg._sphere import slepian
from xosg._statistics.geometry import Geometry, Neighbours

METHODS = ("moments", "paper")


@dataclass(frozen=True)
class ModelSpec:
    method: str
    marginal: str
    order: int
    members: int
    fields: int
    dtype: np.dtype
    basis: ndarray  # (mode, point)
    points: Neighbours

    @property
    def is_paper(self) -> bool:
        return self.method == "paper"

    @property
    def geometry(self) -> Geometry:
        assert isinstance(self.points, Geometry), "the paper's method and format 1 have none"
        return self.points

    @property
    def entries(self) -> int:
        """The size of the VAR."""
        return self.fields * len(self.basis)

    @property
    def lags(self) -> int:
        """The longest lag that the default method sums."""
        return max(self.order, 1)

    @property
    def sizes(self) -> dict[str, int]:
        """The lengths of the dimensions that sums are declared with."""
        return {
            "entry": self.entries,
            "field": self.fields,
            "lag": self.lags,
            "point": self.basis.shape[1],
            "regressor": (self.order + 1) * self.entries,
            "side": 2,
        }

    @cached_property
    def _projectors(self) -> dict[np.dtype, ndarray]:
        exact = slepian.projector(self.basis)
        return {np.dtype("f8"): exact, np.dtype("f4"): exact.astype("f4")}

    def project(self, anomalies: ndarray) -> ndarray:
        """Least-squares coefficients (time, member, entry) of (time, member, field, point)."""
        flat = anomalies.reshape(-1, anomalies.shape[-1]) @ self._projectors[anomalies.dtype]
        return flat.reshape(*anomalies.shape[:2], self.entries)

    @cached_property
    def bases(self) -> ndarray:
        """(field, mode, point): what each field is drawn with. The estimate may adapt these."""
        return np.broadcast_to(self.basis, (self.fields, *self.basis.shape))

    @cached_property
    def on_patterns(self) -> ndarray:
        """(field, mode, pattern): what the `patterns` take from each mode."""
        functions = self.basis @ self.patterns.T
        return np.broadcast_to(functions, (self.fields, *functions.shape))

    def in_modes(self, covariance: ndarray) -> ndarray:
        """A covariance (field, mode, mode) of entries, as one of the basis' own coefficients."""
        return covariance

    @cached_property
    def patterns(self) -> ndarray:
        """The broad patterns whose long windows are summed, (pattern, point)."""
        return self.geometry.broad_patterns(self.fields)

    @cached_property
    def smooth_patterns(self) -> ndarray:
        """(point, pattern): these take from an anomaly what the patterns take from its modes."""
        return self._projectors[np.dtype(float)] @ (self.basis @ self.patterns.T)
