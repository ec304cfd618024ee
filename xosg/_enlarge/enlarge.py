"""The path of `enlarge`: learn if need be, draw about each forecast, and label as the data are."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import xarray as xr

from xosg import _options as options
from xosg._basis.regions import RegionLike
from xosg._emulate.emulate import emulate
from xosg._emulate.selection import chosen
from xosg._enlarge import labels
from xosg._enlarge.about import about, prepared
from xosg._ensemble import starts, tidy
from xosg._ensemble.axes import Axes
from xosg._ensemble.tidy import Data, Ensemble
from xosg._fit import forecasts, routes, update
from xosg._fit.block import UpdateOptions
from xosg._fit.fit import Settings
from xosg._runtime import each_warning_once, progress_bar
from xosg._state import containers
from xosg._state.state import Mosaic
from xosg.errors import InputError


def enlarge(
    given: Data,
    members: int,
    state: containers.StateLike | None,
    seed: int | None,
    missing: str,
    *,
    region: RegionLike = None,
    progress: bool | None = None,
    axes: Axes | None = None,
    **keywords: Any,
) -> xr.Dataset:
    """The arguments are those of the accessor's `enlarge`. The `keywords` go to `emulate`."""
    _check_keywords(keywords)
    count, seed = options.whole_number("members", members, 1), options.seed(seed)
    at, variables, time = map(keywords.get, ("at", "variables", "time"))
    on_grid = region is None and at is None
    tidy.check_not_a_state(tidy.as_dataset(given))
    with each_warning_once():
        if state is None:
            settings = Settings(missing=missing, progress=progress)
            mosaic = routes.fit(given, routes.one_region(region), variables, axes, settings)
            region = region if at is not None else None
        else:
            mosaic = containers.from_xarray(state)
        data = tidy.named_like(given, mosaic.first.layout.names, "the ensemble")
        found = forecasts_in(mosaic, labels.marked(data, axes), axes, by_lead=state is not None)
        found = _within(found, mosaic, time)
        keywords |= {"region": region, "axes": starts.without_start(axes)}
        mosaic, drawn = prepared(mosaic, by_lead=found[0][1] is not None), []
        if variables is None and found[0][0].names != mosaic.first.layout.names:
            keywords["variables"] = found[0][0].names
        elif variables is not None:
            tidy.chosen_names(data, variables)
        each = progress if len(found) == 1 else False
        with progress_bar(len(found), "Enlarging", len(found) > 1 and progress, "start") as bar:
            for ensemble, start in found:
                own = mosaic
                if state is not None or start is not None:
                    # Members that are matched get the ensemble's own spread, with none lent.
                    lead_from = None if keywords.get("match") else start
                    own = about(mosaic, ensemble, lead_from, UpdateOptions(None, missing, each))
                drawn.append(
                    emulate(own, count, seed=_seed(seed, start), progress=each, **keywords)
                )
                bar.update(1)
    ensembles = [ensemble for ensemble, _ in found]
    members_drawn = labels.as_given(drawn, ensembles, data, mosaic, on_grid=on_grid)
    return members_drawn.assign_attrs(seed=options.seed_attribute(seed))


def _check_keywords(keywords: dict[str, Any]) -> None:
    """Before the fit, which may take long."""
    if given := keywords.keys() & {"mean", "spread", "ddof"}:
        raise InputError(
            f"enlarge draws about the ensemble's own moments, so it takes no {min(given)}=.",
            advice="To draw about another mean, fit a state and call its emulate(mean=...).",
        )
    if unknown := keywords.keys() - signature(emulate).parameters.keys():
        raise TypeError(f"enlarge() got an unexpected keyword argument {min(unknown)!r}")


def forecasts_in(
    mosaic: Mosaic, data: xr.Dataset, axes: Axes | None, *, by_lead: bool = True
) -> list[tuple[Ensemble, int | None]]:
    """Each ensemble in the data, with its start if it is to be drawn apart from any others.

    `by_lead`, a record of forecasts lends its spread at each lead, as a state of forecasts does.
    """
    first, own_axes = mosaic.first, starts.without_start(axes)
    tidied = partial(update.tidied, mosaic, some=not first.spec.is_paper)
    table = starts.table_of(data, axes, first.layout.hints(mosaic.grid_points.grid))
    if table and (starts.names_start(axes) or (by_lead and forecasts.knows_leads(first))):
        found = table.forecasts()
    elif first.statistics.forecasts:
        found = table.forecasts() if table else [routes.undated_forecast(mosaic, data, own_axes)]
    else:
        try:
            return [(tidied(data, axes), None)]
        except InputError:
            if not table or not (found := table.apart()):
                raise
    return [(tidied(one.data, own_axes), one.start) for one in found]


def _within(
    found: list[tuple[Ensemble, int | None]], mosaic: Mosaic, time: Any
) -> list[tuple[Ensemble, int | None]]:
    """Those that have any of the times asked for. If none has, the first will say so."""
    kept = []
    for ensemble, start in found:
        with suppress(InputError):
            chosen(
                replace(mosaic.first.timeline, calendar=ensemble.calendar),
                ensemble.timestamps,
                time,
            )
            kept.append((ensemble, start))
    return kept or found[:1]


def _seed(seed: int, start: int | None) -> int:
    """Noise is addressed by the valid time, so forecasts that overlap each need a seed."""
    if start is None:
        return seed
    return int(np.random.SeedSequence([seed, start % 2**64]).generate_state(1, np.uint64)[0] >> 1)
