"""A mosaic's seams: new ones, and their node of the tree."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xosg import _options as options
from xosg._coords import cf
from xosg._model.stitch import SeamModel
from xosg._runtime import warn
from xosg._state import checks, schema
from xosg._state.checks import FINAL, MODEL
from xosg._state.state import FORMAT, Mosaic, Seams, State
from xosg._statistics import moments, seams
from xosg._statistics.geometry import geometry_of
from xosg._statistics.seams import SeamGeometry, SeamSums


def new_seams(mosaic: Mosaic) -> Seams | None:
    """Of no steps. The paper's regions are independent, and have none."""
    spec, points, count = mosaic.first.spec, mosaic.grid_points, len(mosaic.states)
    if count < 2 or spec.is_paper:
        return None
    if count * spec.fields * (spec.order + 1) > options.MOST_TERMS:
        warn(
            f"{count} regions of {spec.fields} fields are too many to join, so correlation stops "
            "at their borders.",
            advice="Fit fewer regions, variables or levels.",
        )
        return None
    whole = geometry_of(points.vectors, points.grid.areas[points.cells], points.neighbours)
    geometry = seams.seam_geometry(whole, mosaic.owners()[0])
    spec = seams.means_spec(geometry, spec)
    return Seams(geometry, spec, seams.empty(geometry, spec), mosaic.states[-1].stream + 1)


def to_node(joint: Seams, first: State) -> xr.Dataset:
    if joint.format2_node is not None:
        return joint.format2_node.copy()
    variables: dict[str, xr.Variable] = {}
    listed: checks.Checks = {}
    for parts, prefix in (
        ([joint.model], MODEL),
        ([joint.sums, joint.geometry], ""),
        ([joint.final], FINAL),
    ):
        arrays, found = checks.write_arrays(parts, prefix)
        variables |= arrays
        listed |= found
    settings = {"stream": joint.stream, "steps": first.steps, "checks": listed}
    attrs = cf.global_attributes("Seams of a mosaic", "fitted to an ensemble")
    attrs |= {"method": "seams", "xosg_format": FORMAT} | checks.write_settings(settings, FORMAT)
    return cf.dataset(variables, {}, attrs)


def from_node(data: xr.Dataset, first: State) -> Seams:
    """Format 2 has the same sums, among others that nothing uses."""
    settings = checks.read_settings(data.attrs, first.format)
    listed = settings["checks"]
    geometry = SeamGeometry.from_arrays(
        checks.read_arrays(data, SeamGeometry.declarations(), listed)
    )
    spec = seams.means_spec(geometry, first.spec)

    def read(prefix: str, spans: np.ndarray) -> SeamSums:
        # Not `seams.empty`, which would work out all the pairs of points.
        sums = checks.read_like(SeamSums(np.zeros(1), moments.empty(spec)), data, listed, prefix)
        return replace(sums, means=moments.within(sums.means, spans))

    spans = first.statistics.anomalies.runs if first.statistics.forecasts else first.timeline.runs
    sums, held = read("", spans), first.provisional
    if settings.get("steps", sums.means.steps) != first.steps:
        raise checks.damaged("its seams cover other times than its regions")
    joint = Seams(
        geometry=geometry,
        spec=spec,
        sums=sums,
        stream=settings["stream"],
        final=read(FINAL, schema.final_runs(first.timeline, held.timestamps)) if held else None,
        model=checks.read_any(SeamModel, data, listed, MODEL),
        format2_node=_in_memory(data) if first.format == 2 else None,
    )
    object.__setattr__(joint, "fingerprint", checks.fingerprint(data.attrs))
    return joint


def _in_memory(data: xr.Dataset) -> xr.Dataset:
    """Without the encoding of the file that it came from, which another may not take."""

    def fresh(variable: xr.Variable) -> xr.Variable:
        return xr.Variable(variable.dims, variable.values, variable.attrs, {"_FillValue": None})

    variables = {str(name): fresh(v) for name, v in data.data_vars.variables.items()}
    coords = {str(name): cf.coordinate(name, v) for name, v in data.coords.variables.items()}
    return cf.dataset(variables, coords, data.attrs)
