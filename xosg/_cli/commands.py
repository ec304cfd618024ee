"""Each command, as a few calls of the library."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from json import dumps
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xosg
from xosg._advice import for_the_shell
from xosg._diagnostics import check as checking
from xosg._diagnostics import medians, report
from xosg._ensemble.axes import Axes, Finder
from xosg._fit.forecasts import starts_in
from xosg._readers.accumulations import Choice
from xosg._readers.files import file_format, open_with_sources
from xosg._runtime import dask_progress, require, warn
from xosg._state import containers
from xosg._state.state import Mosaic, State
from xosg._store import atomic, storage
from xosg.errors import InputError, MissingExtraError


def demo(output: str) -> None:
    """Run the whole job offline, on a synthetic ensemble over the Arabian Peninsula."""
    folder = Path(output)
    folder.mkdir(parents=True, exist_ok=True)
    real = xosg.tutorial.synthetic_ensemble(steps=472)
    print("Fitting a synthetic ensemble, then updating it with three more weeks ...", flush=True)
    state = real.sel(time=slice(None, "2014-02-07")).osg.fit("ARP")
    state = real.osg.update(state, overlap="skip")
    state.osg.save(folder / "state.nc")
    info(str(folder / "state.nc"))
    members = state.osg.emulate(seed=0)
    storage.write(members, folder / "emulation.nc")
    written = ["state.nc", "emulation.nc"]
    try:
        _plot("overview", folder / "overview.png", members, real)
        written.append("overview.png")
    except MissingExtraError as error:
        print(f"No overview figure. {error}")
    print(f"Wrote {', '.join(written)} in {folder}. Checking the members ...", flush=True)
    found = checking.check(containers.from_xarray(state), real, None, 0, spell=for_the_shell)
    print(report.text(found, for_the_shell))


def _check_apart(output: str | None, inputs: list[Path]) -> None:
    if output is not None and atomic.resolved(output) in map(atomic.resolved, inputs):
        raise InputError(
            f"{output} is one of the inputs, which would be lost.", advice="Choose another name."
        )


def fit(files: list[str], output: str, compact: bool, deaccumulate: Choice, **options: Any) -> None:
    """Learn how an ensemble's members differ from their mean, and save that as a state."""
    data, sources = open_with_sources(files, options.get("axes"), deaccumulate)
    _check_apart(output, sources)
    with data, atomic.lock(atomic.resolved(output)):
        state = data.osg.fit(**options)
        state.osg.save(output, compact=compact)
    print(f"Wrote {output}: {_length(_checked(state))}")


def _length(state: State) -> str:
    sums = state.statistics.forecasts
    return f"{len(sums.starts):,} starts" if sums else f"{state.steps:,} steps"


def _checked(state: containers.StateLike) -> State:
    """The regions of a mosaic all have the same steps."""
    return containers.from_xarray(state).first


def update(
    state: str, files: list[str], compact: bool, deaccumulate: Choice, **options: Any
) -> None:
    """Add more time steps of the same members, or more forecasts, to a state, in place."""
    with atomic.lock(atomic.resolved(state)), xosg.open_state(state) as opened:
        with xosg.open_ensemble(files, axes=options.get("axes"), deaccumulate=deaccumulate) as data:
            updated = data.osg.update(opened, **options)
        old, new = _checked(opened), _checked(updated)
        if new.fingerprint != old.fingerprint:
            updated.osg.save(state, compact=compact)
    if new.statistics.forecasts:
        added = len(starts_in(new)) - len(starts_in(old))
        print(f"Added {added:,} starts to {state}, which has {_length(new)}")
        return
    _warn_of_gaps(old, new)
    print(f"Added {new.steps - old.steps:,} steps to {state}, which has {new.steps:,}")
    if old.provisional or new.provisional:
        before, after = (set(s.provisional.timestamps if s.provisional else ()) for s in (old, new))
        print(
            f"{len(before - after):,} provisional steps became final, and "
            f"{len(after):,} are provisional now"
        )


def _warn_of_gaps(old: State, new: State) -> None:
    known = set(old.timeline.gaps())
    if gaps := [gap for gap in new.timeline.gaps() if gap not in known]:
        more = f", and {len(gaps) - 3} more gaps" if len(gaps) > 3 else ""
        warn(
            f"This update leaves a gap of {'; of '.join(gaps[:3])}{more}.",
            advice="If a file was missed, a later update can fill it.",
        )


def info(state: str, json: bool = False) -> None:
    """Show what a state holds."""
    with xosg.open_state(state) as opened:
        summary, mosaic = opened.osg.summary(), containers.from_xarray(opened)
        rows = {label: list(map(for_the_shell, items)) for label, items in summary.rows.items()}
        facts = _facts(mosaic) | {"format": int(opened.attrs["xosg_format"]), "summary": rows}
    print(dumps(facts, indent=2) if json else replace(summary, rows=rows))


def _facts(mosaic: Mosaic) -> dict[str, Any]:
    """What a script may want as values, and not as the summary's sentences."""
    state = mosaic.first
    timeline, calendar = state.timeline, state.timeline.calendar
    return {
        "method": state.spec.method,
        "variables": state.layout.names,
        "members": state.layout.members,
        "steps": int(state.steps),
        "start": calendar.text(timeline.spans[0, 0]),
        "end": calendar.text(timeline.spans[-1, 1]),
        "step": timeline.step.text(calendar),
        "gaps": timeline.gaps(),
        "replaceable_steps": len(state.provisional.timestamps) if state.provisional else 0,
        "regions": mosaic.names or [state.basis.attrs["region"]],
        "points": len(mosaic.grid_points),
        "modes": sum(len(region.basis.values) for region in mosaic.states),
        "history": state.history is not None,
        "forecast_starts": [calendar.text(start) for start in starts_in(state).tolist()],
    }


def emulate(state: str, output: str, **options: Any) -> None:
    """Draw new members from a state, and write them to a file."""
    _check_apart(output, [Path(state)])
    with xosg.open_state(state) as opened:
        _draw(opened.osg.emulate, output, **options)


def enlarge(
    files: list[str], output: str, deaccumulate: Choice, state: str | None = None, **options: Any
) -> None:
    """Draw more members of an ensemble or a forecast, and write them to a file."""
    data, sources = open_with_sources(files, options.get("axes"), deaccumulate)
    _check_apart(output, [*sources, *([Path(state)] if state else [])])
    with data, xosg.open_state(state) if state else nullcontext() as opened:
        _draw(partial(data.osg.enlarge, state=opened), output, **options)


def _draw(
    verb: Callable[..., xr.Dataset],
    output: str,
    *,
    start: str | None = None,
    end: str | None = None,
    time_first: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> None:
    for name in options.keys() & {"mean", "spread", "at"}:
        if name == "at" and _is_table(table := Path(options[name])):
            _check_apart(output, [table])
            continue
        options[name], sources = open_with_sources(options[name], options.get("axes"))
        _check_apart(output, sources)
    with dask_progress("Emulating", progress):
        time = slice(start, end) if start or end else None
        members = verb(time=time, chunks="auto", **options)
        storage.write(_time_first(members) if time_first else members, output)
    print(f"Wrote {output}: {dict(members.sizes)}, seed {members.attrs['seed']}")


def _is_table(path: Path) -> bool:
    """A spreadsheet is a zip, but holds no data files."""
    return path.is_file() and (path.suffix.lower() in (".xlsx", ".ods") or not file_format(path))


def _time_first(members: xr.Dataset) -> xr.Dataset:
    """As the record dimension, which is where cdo looks for it."""
    finder = Finder(members)
    dims = finder.dims_of(time) if (time := finder.time()) else ()
    ordered = members.transpose(*dims, ...)
    for name in members.data_vars:
        position = finder.position(name)
        if position and len({*finder.dims_of(position[0]), *finder.dims_of(position[1])}) == 1:
            # Otherwise cdo takes the members and the sites for the two sides of a map.
            ordered[name] = ordered[name].assign_attrs(CDI_grid_type="unstructured")
    ordered.encoding = {"unlimited_dims": set(dims)}
    return ordered


def evaluate(
    emulation: str,
    files: list[str],
    *,
    deaccumulate: Choice,
    output: str | None = None,
    plot: str | None = None,
    axes: Axes | None = None,
    progress: bool | None = None,
) -> None:
    """Score emulated members against real ones."""
    real, sources = open_with_sources(files, axes, deaccumulate)
    with real, xosg.open_ensemble(emulation) as members:
        _check_outputs(output, plot, [*sources, Path(emulation)])
        scores = members.osg.evaluate(real, axes=axes, progress=progress)
        print(medians.text(scores))
        if output:
            storage.write(scores, output)
        if plot:
            _plot("overview", Path(plot), members, real, scores=scores)


def check(
    state: str,
    files: list[str],
    *,
    deaccumulate: Choice,
    output: str | None = None,
    plot: str | None = None,
    json: bool = False,
    seed: int | None = None,
    **options: Any,
) -> None:
    """Say for which statistics a state's members can be trusted, by comparison with real ones."""
    real, sources = open_with_sources(files, options.get("axes"), deaccumulate)
    with real, xosg.open_state(state) as opened:
        _check_outputs(output, plot, [*sources, Path(state)])
        mosaic = containers.from_xarray(opened)
        found = checking.check(mosaic, real, None, seed, spell=for_the_shell, **options)
    # JSON has no NaN or infinity.
    rows = found.to_dataframe().reset_index().replace([np.nan, np.inf], None).to_dict("records")
    print(
        dumps(found.attrs | {"statistics": rows}, indent=2)
        if json
        else report.text(found, for_the_shell)
    )
    if output:
        storage.write(found, output)
    if plot:
        _plot("check", Path(plot), found)


def _check_outputs(output: str | None, plot: str | None, inputs: list[Path]) -> None:
    """Before the results are worked out, which can take long."""
    for name in filter(None, (output, plot)):
        _check_apart(name, inputs)
        if not (folder := atomic.resolved(name).parent).is_dir():
            raise InputError(f"The folder {folder} does not exist.", advice="Make it first.")
    if not plot:
        return
    path = Path(plot)
    canvas = require("matplotlib.backend_bases", "plot", "--plot").FigureCanvasBase
    if path.suffix and path.suffix[1:].lower() not in canvas.get_supported_filetypes():
        raise InputError(
            f"A figure cannot be written as {path.name}.", advice="End it in .png or .pdf."
        )


def fetch(**options: Any) -> None:
    """Download ERA5 members from the Climate Data Store, a month at a time."""
    for path in xosg.fetch(**options):
        print(path)


def _plot(name: str, path: Path, *results: xr.Dataset, **options: Any) -> None:
    require("matplotlib", "plot", "A figure").use("Agg")
    getattr(xosg.plot, name)(*results, **options).savefig(path, dpi=130)
