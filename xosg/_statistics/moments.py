"""What the default method keeps of the anomalies. Any cut into batches adds up to the same."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy import ndarray

from xosg._numerics import runs
from xosg._numerics.stored import Arrays, group, optional, stored
from xosg._statistics import covariates, texture, windows
from xosg._statistics.batch import Batch, Steps
from xosg._statistics.covariates import CovariateSums
from xosg._statistics.edges import Edges, close_gaps, pairs_of
from xosg._statistics.products import Products, products_of
from xosg._statistics.spec import ModelSpec
from xosg._statistics.texture import RippleSums, TextureSums
from xosg._statistics.windows import Windows


@dataclass(frozen=True)
class Inherited(Arrays):
    """The steps that came from states of format 1, which summed only their `Products`."""

    runs: ndarray = stored("inherited_run", "inherited end", "runs of steps from format 1")
    m2: ndarray = stored("inherited_m2", "ancestor field", "sum of their second moment")


@dataclass(frozen=True)
class MomentSums(Arrays):
    products: Products = group(Products)
    edges: Edges = group(Edges)
    texture: TextureSums = group(TextureSums)
    local_spread: ndarray = stored(
        "sum_spread_local", "field pair", "sum of products of spreads between nearby points"
    )
    windows: Windows = group(Windows)
    covered: ndarray = stored(
        "covered_run", "run end", "first and last position of each run with no open gap"
    )
    inherited: Inherited = group(Inherited)
    # Only a region's dated steps of at most a day have these.
    covariates: CovariateSums | None = optional(CovariateSums)
    ripples: RippleSums | None = optional(RippleSums)
    # The steps that were summed. A state stores them in its timeline.
    runs: ndarray = field(default_factory=lambda: runs.NONE)

    @property
    def steps(self) -> int:
        return self.products.steps

    @property
    def length(self) -> int:
        """The steps that are in windows: of the record, or at most of its longest forecast."""
        return min(self.steps - runs.length(self.inherited.runs), runs.longest_record(self.runs))

    def with_members(self, order: ndarray) -> Self:
        """With what is kept of single members put in this order."""
        edges = replace(self.edges, anomalies=self.edges.anomalies[:, order])
        return replace(
            self,
            edges=edges,
            windows=self.windows.with_members(order),
            covariates=self.covariates and self.covariates.with_members(order),
        )


def within(sums: MomentSums, spans: ndarray) -> MomentSums:
    """Sums as they were read, with their `runs`: what they cover of the state's."""
    return replace(sums, runs=runs.intersection(sums.covered, spans))


def no_edges(spec: ModelSpec) -> Edges:
    shape = (0, spec.members, spec.fields, spec.basis.shape[1])
    return Edges(np.empty(0, np.int64), np.empty(shape, spec.dtype))


def empty(spec: ModelSpec) -> MomentSums:
    edges, geometry = no_edges(spec), spec.geometry
    patterns = geometry.pattern_count(spec.fields)
    return MomentSums(
        products=Products.zeros(spec.sizes),
        edges=edges,
        texture=texture.empty(spec.fields, geometry.sets),
        local_spread=np.zeros((spec.fields, len(geometry.sets.pairs))),
        windows=windows.empty(edges.anomalies.shape[1:], patterns, spec.dtype),
        covered=runs.NONE,
        inherited=Inherited(runs.NONE, np.empty((0, spec.fields))),
    )


def of_batch(
    spec: ModelSpec, anomalies: ndarray, step_indices: ndarray, settled: bool
) -> tuple[MomentSums, ndarray]:
    """The sums of anomalies (time, member, field, point), and their spread at each step.

    Until the time step is `settled`, every step is kept as an edge, for `restep`.
    """
    steps, spans, geometry = _steps(spec, anomalies), runs.runs_of(step_indices), spec.geometry
    edges = Edges(step_indices, anomalies)
    batch = Batch(steps, steps, pairs_of(step_indices, spec.lags))
    local, ripples = texture.of_batch(spec, steps, step_indices)
    sums = MomentSums(
        products=products_of(batch, geometry.neighbours),
        edges=edges.near_ends(spans, spec.lags) if settled else edges,
        texture=local,
        ripples=ripples,
        local_spread=geometry.sets.products(steps.spread),
        windows=windows.of_batch(steps, step_indices, spec.smooth_patterns),
        covered=spans,
        inherited=Inherited(runs.NONE, np.empty((0, spec.fields))),
        runs=spans,
    )
    return sums, np.sqrt(steps.m2 * (spec.members / (spec.members - 1)))


def _steps(spec: ModelSpec, anomalies: ndarray) -> Steps:
    return Steps(anomalies, spec.project(anomalies), spec.basis)


def add(spec: ModelSpec, first: MomentSums, second: MomentSums, settled: bool) -> MomentSums:
    """Of two disjoint periods, with the lags and the windows that reach from one into the other."""
    products = first.products + second.products
    edges, across, later = first.edges.joined(second.edges, spec.lags)
    if len(across):
        pairs = Batch(_steps(spec, across[:0]), _steps(spec, across), later)
        products += products_of(pairs, spec.geometry.neighbours)
    spans, covered = runs.union(first.runs, second.runs), runs.union(first.covered, second.covered)
    if settled:
        covered = close_gaps(spans, covered)
        edges = edges.near_ends(covered, spec.lags)
    inherited = Inherited(
        runs.union(first.inherited.runs, second.inherited.runs),
        np.vstack([first.inherited.m2, second.inherited.m2]),
    )
    textured = products.steps - runs.length(inherited.runs)
    local, ripples = texture.add(
        (first.texture, first.ripples), (second.texture, second.ripples), textured, spec.members
    )
    return MomentSums(
        products=products,
        edges=edges,
        texture=local,
        ripples=ripples,
        local_spread=first.local_spread + second.local_spread,
        windows=windows.add(first.windows, second.windows, covered, spec.smooth_patterns),
        covered=covered,
        inherited=inherited,
        covariates=covariates.add(first.covariates, second.covariates),
        runs=spans,
    )


def restep(spec: ModelSpec, sums: MomentSums, before: ndarray, after: ndarray) -> MomentSums:
    """Sums made before the time step was settled, now that the steps `before` lie at `after`."""
    if not sums.steps:
        return sums
    step_indices = after[np.searchsorted(before, sums.edges.step_indices)]
    again = of_batch(spec, sums.edges.anomalies, step_indices, settled=False)[0]
    return add(spec, replace(empty(spec), covariates=sums.covariates), again, settled=False)


def short_record_weight(spec: ModelSpec, products: Products) -> float:
    """How far the lags are shrunk towards a simple model.

    That falls from 1, with half as many independent maps as the VAR has regressors, to 0, with
    twice as many: with fewer, sample lags memorise the data.
    """
    maps, regressors = (spec.members - 1) * products.lags.pairs[-1], spec.entries * spec.order
    return float(np.clip((2 - maps / regressors) / 1.5, 0, 1)) if regressors else 0.0
