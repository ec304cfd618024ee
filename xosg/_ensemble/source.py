"""Reading a block as the model needs it: its members, fields, points and units, in its order."""

import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._advice import in_python
from xosg._coords import quantities
from xosg._coords.grids import GridPoints
from xosg._ensemble import products
from xosg._ensemble.fills import FillScreen, extremes
from xosg._ensemble.layout import Layout
from xosg._ensemble.matching import labels_along, member_order, on_levels
from xosg._ensemble.tidy import Ensemble
from xosg._runtime import core_count, single_threaded_blas, threaded_map, warn

if TYPE_CHECKING:
    from dask.delayed import Delayed

Result = TypeVar("Result")

# The results of this many bytes' worth of dask chunks are asked for at once.
_WAVE_BYTES = 2e8


@dataclass(frozen=True)
class Conversion:
    """From one variable's stored numbers to values in the model's units."""

    scale: float
    offset: float
    screen: FillScreen | None


@dataclass(frozen=True)
class Gather:
    """Turns arrays as they are stored into one of (time, member, field, point)."""

    orders: list[tuple[int, ...]]  # the transpose of each to (member, time, *levels, *grid)
    fields: list[slice]
    conversions: list[Conversion]
    members: ndarray
    cells: ndarray
    dtype: np.dtype

    def __call__(self, arrays: Sequence[ndarray], steps: slice = slice(None)) -> ndarray:
        arrays = [
            array.transpose(order)[:, steps]
            for array, order in zip(arrays, self.orders, strict=True)
        ]
        length = arrays[0].shape[1]
        out = np.empty(
            (length, len(self.members), self.fields[-1].stop, len(self.cells)), self.dtype
        )
        for array, fields, conversion in zip(arrays, self.fields, self.conversions, strict=True):
            scale, offset, ends = conversion.scale, conversion.offset, []
            for column, member in enumerate(self.members):
                flat = array[member].reshape(length, fields.stop - fields.start, -1)
                values = flat.take(self.cells, axis=-1, mode="wrap")
                out[:, column, fields] = (
                    values if (scale, offset) == (1, 0) else values * np.float64(scale) + offset
                )
                # Far cheaper now, while the member is in the cache, than in a pass of their own.
                ends.append(extremes(out[:, column, fields]))
            if conversion.screen is not None:
                conversion.screen(out[:, :, fields], scale, offset, np.stack(ends, axis=2))
        return out


@dataclass(frozen=True)
class Source:
    """A user's block, cut down lazily to what a model needs."""

    variables: list[xr.Variable]
    time_dim: str
    gather: Gather

    @classmethod
    def of(
        cls,
        data: Ensemble,
        layout: Layout,
        grid_points: GridPoints,
        what: str,
        same_members: bool = True,
        *,
        differences: bool = False,
        mask_fills: bool = False,
    ) -> "Source":
        """`differences`, such as spreads, are converted with no offset.

        An undeclared fill value is an error when it is read or, with `mask_fills`, NaN.
        """
        crop, cells = _cropping(grid_points.cells_in(data.grid, what), data)
        variables, orders, conversions = [], [], []
        member = data.member or "_member"
        for quantity in layout.quantities:
            variable, levels = on_levels(data, layout, quantity, what)
            variable = variable.isel(crop)
            order = (member, data.time_dim, *levels, *data.grid.dims)
            dims = variable.dims if data.member else (*variable.dims, member)
            variables.append(variable)
            orders.append(tuple(dims.index(dim) for dim in order))
            scale, offset = quantities.conversion(
                quantity.name, variable.attrs, quantity.attrs, f"{quantity.name} of " + what
            )
            screen = FillScreen.of(
                quantity.name, data.data.variables[quantity.name], what, mask_fills
            )
            conversions.append(Conversion(scale, 0.0 if differences else offset, screen))
        labelling = labels_along(data.data, member)
        members = (
            member_order(layout, data.members, data.labels, data.aliases, what, held_in=labelling)
            if same_members
            else np.arange(data.members)
        )
        fields = [fields for _, fields in layout.slices()]
        return cls(
            variables,
            data.time_dim,
            Gather(orders, fields, conversions, members, cells, layout.dtype),
        )

    def __len__(self) -> int:
        return self.variables[0].sizes[self.time_dim]

    @property
    def lazy(self) -> bool:
        return any(variable.chunks for variable in self.variables)

    @property
    def runs_here(self) -> bool:
        """Whether `map` works on this process's own threads, and not as dask's tasks."""
        return not self.lazy or _on_local_threads()

    @property
    def values_a_step(self) -> int:
        return sum(variable.size for variable in self.variables) // len(self)

    def isel(self, steps: slice | ndarray) -> "Source":
        if isinstance(steps, ndarray) and len(steps) and (np.diff(steps) == 1).all():
            steps = slice(steps[0], steps[-1] + 1)
        return replace(self, variables=[v.isel({self.time_dim: steps}) for v in self.variables])

    def read(self, steps: slice | ndarray = slice(None)) -> ndarray:
        """(time, member, field, point), in fresh memory."""
        variables = self.isel(steps).variables
        if self.lazy and _on_a_cluster():
            # Fusing would give one key two meanings in two calls, and a cluster may mix them up.
            variables = [v.compute(optimize_graph=False) for v in variables]
        return self.gather(_with_member_axis([v.values for v in variables], self.gather))

    def with_first_chunk_kept(self) -> tuple["Source", int]:
        """The same data, such that a look at the first few steps costs no second read."""
        import dask
        import dask.array

        if not self.lazy:
            return self, min(len(self), 4)
        length = int(self._chunk_edges()[1])
        first = (v.data for v in self.isel(slice(length)).variables)
        heads = dask.persist(*first, optimize_graph=not _on_a_cluster())
        variables = [
            v.copy(data=dask.array.concatenate([head, tail.data], v.get_axis_num(self.time_dim)))
            if v.chunks
            else v
            for v, head, tail in zip(
                self.variables, heads, self.isel(slice(length, None)).variables, strict=True
            )
        ]
        return replace(self, variables=variables), min(length, 4)

    def checked(self, layout: Layout) -> tuple["Source", ndarray]:
        """The same data, if no member is the others' spread; and the first few steps."""
        source, count = self.with_first_chunk_kept()
        steps = -(-products.ENOUGH_VALUES // len(self.gather.cells))
        sample = source.read(slice(max(steps, count)))
        last = cache(lambda: source.read(slice(-steps, None)))
        as_given = np.argsort(self.gather.members)  # the advice counts them so
        products.check_values(
            sample[:, as_given], lambda: last()[:, as_given], layout.fields, layout.member
        )
        return source, sample[:count]

    def warn_of_offsets(self, layout: Layout, fitted: Callable[[str], float]) -> None:
        """Of temperatures that the offset of their units takes away from the `fitted` values."""
        for (quantity, fields), own in zip(layout.slices(), self.gather.conversions, strict=True):
            if own.offset and np.isfinite(known := fitted(quantity.name)):
                found = np.nanmedian(self.read(slice(1))[:, :, fields])
                if abs(found - own.offset - known) < abs(found - known):
                    warn(
                        f"{quantity.name} is about {found:.0f} in the state's units, where the "
                        f"state has about {known:.0f}.",
                        advice=in_python(
                            "Correct its units; or, if it is an anomaly, give it the attribute "
                            "units_metadata='temperature: difference'."
                        ),
                    )

    def _chunk_edges(self) -> ndarray:
        """The steps at which a chunk of every variable ends."""
        edges = [np.cumsum((0, *v.chunksizes[self.time_dim])) for v in self.variables if v.chunks]
        counts = np.unique(np.concatenate([np.unique(e) for e in edges]), return_counts=True)
        return counts[0][counts[1] == len(edges)]

    def map(
        self,
        work: Callable[..., Result],
        along: Sequence[ndarray],
        batch: int,
        result_bytes: float = 0,
    ) -> Iterator[Result]:
        """In order of time, `work(*along, values)` on batches of at most `batch` steps.

        Each chunk of dask input is read once. On a cluster its batches run there, as tasks.
        """
        if not self.runs_here:
            return self._map_tasks(_Job(self.gather, work, batch), along, result_bytes)
        if self.lazy:
            return self._map_chunks(work, along, batch)
        batches = split(0, len(self), batch)
        if len(batches) > 1:
            batches = split(
                0, len(self), -(-len(self) // (-(-len(batches) // core_count()) * core_count()))
            )
        return threaded_map(
            lambda steps: work(*(a[steps] for a in along), self.read(steps)), batches
        )

    def _chunks(self, least: int) -> list[tuple[slice, list["Delayed"]]]:
        """Stretches of over `least` steps that are whole chunks, and each variable's array."""
        edges = [0]
        for edge in self._chunk_edges()[1:]:
            if edge - edges[-1] > least or edge == len(self):
                edges.append(int(edge))
        chunks = {self.time_dim: tuple(np.diff(edges).tolist())}
        blocks = [
            v.chunk(dict.fromkeys(v.dims, -1) | chunks)
            .data.to_delayed(optimize_graph=False)
            .ravel()
            for v in self.variables
        ]
        return [
            (slice(*ends), [block[index] for block in blocks])
            for index, ends in enumerate(itertools.pairwise(edges))
        ]

    def _map_chunks(
        self, work: Callable[..., Result], along: Sequence[ndarray], batch: int
    ) -> Iterator[Result]:
        """Dask only reads, a few chunks at a time. Threads work on those while it reads more."""
        import dask

        chunks = self._chunks(batch // 2)
        size = self.values_a_step * self.gather.dtype.itemsize * len(self) / len(chunks)
        count = max(int(_WAVE_BYTES / 2 // size), 1)

        def batches() -> Iterator[tuple[list[ndarray], list[ndarray], slice]]:
            for first in range(0, len(chunks), count):
                stretches, delayed = zip(*chunks[first : first + count], strict=True)
                for own, arrays in zip(stretches, dask.compute(*delayed), strict=True):
                    for steps in split(0, own.stop - own.start, batch):
                        yield (
                            [a[own][steps] for a in along],
                            _with_member_axis(arrays, self.gather),
                            steps,
                        )

        return threaded_map(lambda item: work(*item[0], self.gather(*item[1:])), batches())

    def _map_tasks(
        self, job: "_Job", along: Sequence[ndarray], result_bytes: float
    ) -> Iterator[Any]:
        import dask

        shared = dask.delayed(job, name=f"xosg-job-{uuid.uuid4().hex}", traverse=False)
        wave, batches = [], 0
        for own, arrays in self._chunks(job.batch // 2):
            wave.append(dask.delayed(_Job.run)(shared, [a[own] for a in along], arrays))
            batches += len(split(own.start, own.stop, job.batch))
            if own.stop == len(self) or (
                len(wave) % _workers() == 0 and batches * result_bytes > _WAVE_BYTES
            ):
                results, wave, batches = list(dask.compute(*wave))[::-1], [], 0
                while results:
                    yield from results.pop()


@dataclass(frozen=True)
class _Job:
    gather: Gather
    work: Callable[..., Any]
    batch: int

    def run(self, along: Sequence[ndarray], arrays: Sequence[ndarray]) -> list[Any]:
        arrays = _with_member_axis(arrays, self.gather)
        batches = split(0, arrays[0].shape[self.gather.orders[0][1]], self.batch)
        with single_threaded_blas():
            return [
                self.work(*(a[steps] for a in along), self.gather(arrays, steps))
                for steps in batches
            ]


def _on_a_cluster() -> bool:
    """Whether dask computes by a `distributed` client, whose method its scheduler then is."""
    import dask.base

    return hasattr(getattr(dask.base.get_scheduler(), "__self__", None), "submit")


def _on_local_threads() -> bool:
    import dask.threaded
    from dask.base import get_scheduler

    return get_scheduler() in (None, dask.threaded.get)


def _with_member_axis(arrays: Sequence[ndarray], gather: Gather) -> list[ndarray]:
    return [
        a if a.ndim == len(order) else a[..., None]
        for a, order in zip(arrays, gather.orders, strict=True)
    ]


def _workers() -> int:
    """The threads of the scheduler that dask would use."""
    from dask.base import get_scheduler

    client: Any = getattr(get_scheduler(), "__self__", None)
    return max(sum(client.nthreads().values()), 1) if hasattr(client, "nthreads") else core_count()


def split(start: int, stop: int, most: int) -> list[slice]:
    """The fewest near-equal slices of at most this length."""
    edges = np.linspace(start, stop, -(-(stop - start) // most) + 1).round().astype(int).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def _cropping(cells: ndarray, data: Ensemble) -> tuple[dict[str, slice], ndarray]:
    """Slices that hold these cells of the data's grid, and the cells within them."""
    indices = np.unravel_index(cells, data.grid.shape) if data.grid.dims else ()
    crop = {
        dim: slice(i.min(), i.max() + 1) for dim, i in zip(data.grid.dims, indices, strict=True)
    }
    if not crop:
        return crop, cells
    shape = [part.stop - part.start for part in crop.values()]
    return crop, np.ravel_multi_index([i - i.min() for i in indices], shape)
