"""Sites without the rest of their region: what they take from each of a mosaic's processes."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from xosg._emulate.anomalies import Anomalies
from xosg._emulate.target import Target
from xosg._model.covariates import SlowScaling
from xosg._model.noise import AddressedNoise
from xosg._model.sites import SiteProcess, Source, site_process
from xosg._model.spread import ResidualSpread
from xosg._model.var import UNSTABLE

# With more series than this, a process of their own is no cheaper than a region's.
MOST_SERIES = 400


@dataclass(frozen=True)
class Standalone:
    """Stands for the points' anomalies, once they are weighted to the sites."""

    processes: list[SiteProcess]  # the paper's method has a second, for its Slepian part
    stream: int

    def draw(self, seed: int, members: ndarray, step_indices: ndarray, runs: ndarray) -> ndarray:
        """(time, member, field, site), with any second part stacked along the fields."""
        parts = []
        for number, process in enumerate(self.processes):
            noise = AddressedNoise(seed, self.stream + number, process.mixing.dtype)
            drawn = process.draw(noise, members, step_indices, runs if number else None)
            parts.append(np.concatenate(list(drawn)))
        return np.concatenate(parts, axis=2) if parts[1:] else parts[0]


def standalone(anomalies: Anomalies, target: Target) -> Standalone | None:
    """None where the joint draw is as good: for very many sites, or a VAR that is unstable."""
    models = [region.model for region in anomalies.regions]
    if target.size > MOST_SERIES or any(m.process.var.burn_in == UNSTABLE for m in models):
        return None
    assert target.weights
    weights = np.tile(target.weights.anomaly.toarray(), (len(target.fields), 1, 1))
    sources, point_h = _sources(anomalies, weights), np.zeros(weights.shape[::2])
    owners = np.empty(anomalies.size, int)
    for number, region in enumerate(anomalies.regions):
        owners[region.columns] = number
        if region.model.whitening:
            point_h[:, region.columns] = region.model.whitening.h[:, None]
    homes = owners[target.weights.variance.argmax(axis=1)]
    scaling = _of_series([models[k].process.scaling for k in homes], target.fields)
    parts = [sources]
    if isinstance(models[0].spread, ResidualSpread):
        parts = [
            [_with(one, loadings=0 * one.process.loadings) for one in sources],
            [_with(one, residual=None) for one in sources],
        ]
    point_h = point_h @ target.weights.variance.T
    return Standalone(
        [site_process(own, scaling, point_h, anomalies.dtype) for own in parts], _stream(target)
    )


def _with(source: Source, **changes: Any) -> Source:
    return replace(source, process=replace(source.process, **changes))


def _sources(anomalies: Anomalies, weights: ndarray) -> list[Source]:
    """For weights (field, site, point) on the points that `anomalies` gives."""
    if (stitched := anomalies.stitched) is None:
        return [
            Source(r.model.process, r.stream, weights[..., r.columns], [r.model.process.scaling])
            for r in anomalies.regions
        ]
    *regions, _ = stitched.processes
    scalings = [process.scaling for process, _ in regions]
    ends = np.cumsum([process.loadings.shape[-1] for process, _ in regions])
    gain = np.broadcast_to(stitched.gain, weights.shape[::2])[:, None]
    parts = np.split(stitched.stitch.on_inputs(weights * gain), ends, axis=-1)
    return [
        Source(*process, part, own)
        for process, part, own in zip(
            stitched.processes, parts, [*([one] for one in scalings), scalings], strict=True
        )
    ]


def _of_series(scalings: list[SlowScaling | None], fields: ndarray) -> SlowScaling | None:
    """From that of each site's region. A region with none has no season in its slow part."""
    if (some := next(filter(None, scalings), None)) is None:
        return None

    def by_series(name: str) -> ndarray:
        parts = [getattr(one or some, name)[fields] * bool(one) for one in scalings]
        return np.stack(parts, axis=1).reshape(-1, *parts[0].shape[1:])

    names = "kept", "season", "spread_season", "fitted", "scaled"
    arrays: dict = {name: by_series(name) for name in names}
    return replace(some, **arrays)


def _stream(target: Target) -> int:
    """Other sites get other noise, or two farms drawn in turn with one seed would move as one."""
    grid, cells = target.grid_points.grid, target.grid_points.cells
    places = np.round(np.r_[grid.lon[cells] % 360, grid.lat[cells]] * 1e4)
    return zlib.crc32(np.r_[places, target.fields].astype("<i8").tobytes())
