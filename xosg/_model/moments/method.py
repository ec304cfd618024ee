"""The default method: keep only sums, and derive every parameter from them on demand."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from xosg._model import runs, tukey
from xosg._model.method import Method, Parameters, Record, Sums, add_sums, ratio
from xosg._model.moments.flow import FlowSampler, Pointwise, flow_sampler
from xosg._model.moments.moment_sums import instant_sums, lag_sums, mean_square, population_moments
from xosg._model.moments.yule_walker import SimpleModel, shrinkage, stable_var
from xosg._model.tukey import Tukey
from xosg._model.var import Process


class Moments(Method):
    name = "moments"
    spread_name = "spread"
    stores_whole_spread = True

    @property
    def _depth(self) -> int:
        """The longest lag that is summed."""
        return max(self.order, 1)

    def digest(
        self, anomalies: ndarray, positions: ndarray, keep_all: bool
    ) -> tuple[Record, ndarray]:
        coefficients, m2 = self.project(anomalies), mean_square(anomalies)
        sums = instant_sums(anomalies, coefficients, m2, self.neighbours)
        sums |= lag_sums(anomalies, coefficients, m2, self._pairs(positions))
        record = self._pruned(Record(sums, runs.runs_of(positions), positions, anomalies), keep_all)
        return record, np.sqrt(m2 * (self.members / (self.members - 1)))

    def intake(self, record: Record, block_starts: ndarray, keep_all: bool) -> "_Total":
        return _Total(self, replace(record, sums=add_sums([record.sums])), keep_all)

    def join(self, first: Record, second: Record, keep_all: bool) -> Record:
        return self.add_to(replace(first, sums=add_sums([first.sums])), second, keep_all)

    def restep(self, record: Record, positions: ndarray) -> Record:
        sums = record.sums | add_sums([self._lag_sums(record.edges, self._pairs(positions))])
        return Record(sums, runs.runs_of(positions), positions, record.edges)

    def _pairs(self, positions: ndarray) -> list[ndarray]:
        return [runs.with_unbroken_past(positions, lag) for lag in range(1, self._depth + 1)]

    def _lag_sums(self, anomalies: ndarray, later: list[ndarray]) -> Sums:
        return lag_sums(anomalies, self.project(anomalies), mean_square(anomalies), later)

    def _pruned(self, record: Record, keep_all: bool) -> Record:
        keep = runs.near_an_end(record.runs, record.edge_positions, self._depth) | keep_all
        return replace(record, edge_positions=record.edge_positions[keep], edges=record.edges[keep])

    def add_to(self, total: Record, part: Record, keep_all: bool) -> Record:
        """Add a part to the total's own sums, with the lags that run from one into the other."""
        positions = np.concatenate([total.edge_positions, part.edge_positions])
        order = np.argsort(positions)
        positions, edges = positions[order], np.concatenate([total.edges, part.edges])[order]
        handovers = np.r_[0, np.cumsum(np.diff(order < len(total.edges)))]
        across = [
            later[handovers[later] != handovers[later - lag]]
            for lag, later in enumerate(self._pairs(positions), start=1)
        ]
        used = np.unique(across[0][:, None] + np.arange(-self._depth, self._depth))
        used = used[(used >= 0) & (used < len(edges))]
        parts = [part.sums]
        if len(used):
            parts.append(self._lag_sums(edges[used], [np.searchsorted(used, a) for a in across]))
        add_sums(parts, into=total.sums)
        spans = runs.coalesce(np.concatenate([total.runs, part.runs]))
        return self._pruned(Record(total.sums, spans, positions, edges), keep_all)

    def _shrinkage(self, sums: Sums) -> float:
        rows = (self.members - 1) * sums["pairs"][-1]
        return shrinkage(rows, self.size * self.order)

    def shortfall(self, sums: Sums) -> str | None:
        if not (weight := self._shrinkage(sums)):
            return None
        more = -(-2 * self.size * self.order // (self.members - 1)) - int(sums["pairs"][-1])
        return (
            f"The record is short: {int(sums['steps'])} steps of {self.members} members for a VAR "
            f"with {self.size * self.order} regressors. Its lags are shrunk {weight:.0%} of the "
            f"way to a simple model. That ends after {more} more steps, or with fewer modes."
        )

    def _transform(self, sums: Sums) -> Tukey:
        """Fit the shape within an ensemble at one time; the changing spread adds its own tails."""
        r, steps = self.members, sums["steps"]
        variance = sums["mode_covariance"].diagonal() / (steps * (r - 1))
        sigma4, mu4 = population_moments(
            sums["mode_m2_squared"] / steps, sums["mode_m4"] / steps, r
        )
        # A lone outlier in a small ensemble can drive the estimate of σ⁴ to nothing.
        sigma4 = np.maximum(sigma4, variance**2 / 2)
        kappa = ratio(mu4, sigma4, 3)
        g = h = np.zeros(self.size)
        if self.marginal == "tukey_gh" and r > 2:
            mu3 = sums["mode_m3"] / steps * r**2 / ((r - 1) * (r - 2))
            # E σ³ from E σ² and E σ⁴, as for a lognormal spread.
            g = tukey.g_by_moments(ratio(mu3, variance**0.75 * sigma4**0.375), kappa)
        if self.marginal != "gaussian" and r > 3:
            h = tukey.exact_h(kappa, g)
        return Tukey.with_variance(variance, g, h)

    def _autocorrelations(self, points: Pointwise, lags: int) -> ndarray:
        """Of the coefficients, (lag from 0, entry, entry), before the spread weakens them."""
        sums = points.sums
        lagged = np.concatenate([sums["mode_covariance"][None], sums["mode_lagged"][:lags]])
        scale = ratio(np.ones(self.size), np.sqrt(lagged[0].diagonal()))
        lagged *= np.outer(scale, scale)
        by_field = lagged.reshape(len(lagged), self.fields, -1, self.fields, len(self.basis))
        by_field *= self._allowance(points)[: len(lagged), :, None, :, None]
        np.fill_diagonal(lagged[0], 1)
        return lagged

    def _allowance(self, points: Pointwise) -> ndarray:
        """(lag from 0, field, field): makes up for the pairs lost to gaps, and for the spread."""
        per_pair = np.r_[1, ratio(points.sums["steps"], points.sums["pairs"])]
        return per_pair[:, None, None] / points.kept_by_fields()

    def _persistence(self, points: Pointwise, weights: ndarray) -> ndarray:
        """(lag from 1, field): the modes' own latent autocorrelation, averaged with `weights`."""
        sums = points.sums
        own = ratio(
            sums["mode_lagged"].diagonal(axis1=1, axis2=2), sums["mode_covariance"].diagonal()
        )
        own *= np.repeat(
            self._allowance(points)[1:].diagonal(axis1=1, axis2=2), len(self.basis), axis=1
        )
        own = points.transform.latent_autocorrelation(own).reshape(-1, *weights.shape)
        return np.where(sums["pairs"][:, None] > 0, (own * weights).sum(axis=2), np.nan)[
            : self.order
        ]

    def _var(self, points: Pointwise) -> tuple[Process, ndarray]:
        transform, shrink = points.transform, self._shrinkage(points.sums)
        latent = transform.latent_correlation(
            self._autocorrelations(points, self.order if shrink < 1 else 0)
        )
        np.fill_diagonal(latent[0], 1)
        weights = transform.variance.reshape(self.fields, -1) * (self.basis**2).sum(axis=1)
        weights = ratio(weights, weights.sum(axis=1, keepdims=True), 1 / len(self.basis))
        rank = (self.members - 1) * int(points.sums["steps"])
        return stable_var(
            latent,
            SimpleModel(latent[0], rank, self._persistence(points, weights), weights),
            shrink,
        )

    def _pointwise(self, sums: Sums, transform: Tukey) -> Pointwise:
        return Pointwise(sums, self.members, self.basis, self.neighbours, transform)

    def parameters(self, sums: Sums) -> Parameters:
        transform = self._transform(sums)
        return Parameters(transform, self._var(self._pointwise(sums, transform))[0])

    def sampler(self, sums: Sums, pressed: ndarray) -> FlowSampler:
        # Censoring at a bound makes skew and tails of its own, which must not be added twice.
        fitted, free = self._transform(sums), np.repeat(1 - pressed, len(self.basis))
        points = self._pointwise(
            sums, Tukey.with_variance(fitted.variance, fitted.g * free, fitted.h * free)
        )
        return flow_sampler(points, *self._var(points))

    def variance_captured(self, sums: Sums) -> ndarray:
        blocks = sums["mode_covariance"].reshape(self.fields, -1, self.fields, len(self.basis))
        held = np.einsum("fafb,ab->f", blocks, self.basis @ self.basis.T) / self.members
        return np.minimum(ratio(held, sums["point_m2"].sum(axis=1), 1), 1)

    def variance_beyond_spread(self, sums: Sums) -> ndarray:
        return np.zeros_like(sums["point_m2"])


@dataclass
class _Total:
    """Sums add, so blocks play no part."""

    method: Moments
    record: Record
    keep_all: bool

    def add(self, digest: Record) -> None:
        self.record = self.method.add_to(self.record, digest, self.keep_all)

    def finish(self) -> Record:
        return self.record
