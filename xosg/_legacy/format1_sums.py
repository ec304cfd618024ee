"""What states of format 1 hold, and how that becomes today's statistics."""

from dataclasses import dataclass, replace
from typing import Self

from numpy import ndarray

from xosg._numerics.stored import Arrays, group, stored
from xosg._statistics import climate, moments
from xosg._statistics.edges import Edges
from xosg._statistics.moments import Inherited
from xosg._statistics.products import Products
from xosg._statistics.spec import ModelSpec
from xosg._statistics.statistics import Statistics


@dataclass(frozen=True)
class ListedExtent(Arrays):
    cells: ndarray = stored("point_cell", "point", "flat index of each point's grid cell")
    spans: ndarray = stored("span", "span end", "first and last time stamp of each unbroken span")

    @classmethod
    def of(cls, cells: ndarray, spans: ndarray) -> Self:
        return cls(cells, spans)


@dataclass(frozen=True)
class Format1Sums(Arrays):
    products: Products = group(Products)
    edges: Edges = group(Edges)

    @property
    def steps(self) -> int:
        return self.products.steps


def empty(spec: ModelSpec) -> Statistics:
    sums = Format1Sums(Products.zeros(spec.sizes), moments.no_edges(spec))
    return Statistics(sums, climate.empty(spec, censoring=False))


def upgraded(spec: ModelSpec, old: Statistics, runs: ndarray) -> Statistics:
    """With sums of no steps for all that it lacked, and its own steps marked as inherited."""
    products = old.anomalies.products
    sums = replace(
        moments.empty(spec),
        products=products,
        edges=old.anomalies.edges,
        covered=runs,
        inherited=Inherited(runs, products.spread.m2.sum(axis=1)[None]),
        runs=runs,
    )
    return Statistics(sums, replace(old.climate, censoring=climate.empty(spec).censoring))
