"""The `.osg` accessor: the verbs that make a state, keep it and draw from it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr

from xosg._accessors.display import Displayed
from xosg._accessors.judging import JudgingVerbs
from xosg._basis.regions import RegionLike, RegionsLike
from xosg._diagnostics import parameters, summary
from xosg._emulate import emulate
from xosg._enlarge import enlarge
from xosg._ensemble.axes import Axes
from xosg._ensemble.sites import At
from xosg._ensemble.tidy import Data
from xosg._fit import fit, routes, tiling
from xosg._fit.block import UpdateOptions
from xosg._readers.files import PathLike
from xosg._state import containers, schema
from xosg._store import storage


class OSGAccessor(JudgingVerbs, Displayed):
    """The online stochastic generator, as ``obj.osg``. No call changes its inputs."""

    def __init__(self, obj: Any) -> None:
        self._obj = obj

    def fit(
        self,
        region: RegionLike = None,
        *,
        variables: str | Sequence[str] | None = None,
        order: int = 2,
        method: str = "moments",
        marginal: str = "tukey_h",
        block: int | str | None = None,
        missing: str = "raise",
        history: bool = True,
        bounds: Mapping[str, tuple[float | None, float | None] | None] | None = None,
        progress: bool | None = None,
        bandlimit: int | None = None,
        modes: int | None = None,
        threshold: float = 0.01,
        axes: Axes | None = None,
    ) -> xr.Dataset:
        """Learn how this ensemble's members differ from their mean.

        Parameters
        ----------
        region, bandlimit, modes, threshold
            Where to fit, by default the whole grid, and how fine and how many the spatial
            patterns (modes) are. See ``.slepian.basis``.
        variables : str or list of str, optional
            By default, all that lie along members, time and the grid.
        order : int
            On how many earlier steps each step depends.
        method : {"moments", "paper"}
            The default gives the same result however the data are cut into blocks, and its
            spread follows the weather. "paper" is Song, Khalid and Genton (2024) as written.
        marginal : {"tukey_h", "tukey_gh", "gaussian"}
            The shape of the members' distribution: heavy tails, tails and skew, or neither.
        block : int or str, optional
            A number of steps, or a frequency such as "1YS". Blocks change the paper's result,
            and there a call is one block by default.
        missing : {"raise", "skip"}
            Whether a step with stray missing values is an error, or becomes a gap.
        history : bool
            Keep the mean and spread at every step. Without them the state does not grow, and
            `emulate` needs a `mean`.
        bounds : dict, optional
            (low, high) by variable, None for no bound. Rain, wind speed, humidity and the like
            get their natural bounds; ``{"tp": None}`` lifts them.
        progress : bool, optional
            By default, long work shows a bar on a terminal or in a notebook.
        axes : dict, optional
            Names for "member", "time", "lat" or "lon", where they cannot be worked out. Forecasts
            that overlap are pooled by lead, for `enlarge`; name their "start" to pool any others.

        Returns
        -------
        xarray.Dataset
            The state, which is plain CF.

        Examples
        --------
        >>> state = xosg.tutorial.synthetic_ensemble(120, spacing=2).osg.fit("ARP")
        >>> state.u10_mean.dims
        ('time', 'latitude', 'longitude')
        """
        settings = fit.Settings(
            order=order,
            method=method,
            marginal=marginal,
            block=block,
            missing=missing,
            history=history,
            bounds=bounds,
            progress=progress,
            bandlimit=bandlimit,
            modes=modes,
            threshold=threshold,
        )
        mosaic = routes.fit(self._obj, routes.one_region(region), variables, axes, settings)
        return schema.to_dataset(mosaic.first)

    def fit_mosaic(
        self,
        regions: RegionsLike = None,
        *,
        variables: str | Sequence[str] | None = None,
        axes: Axes | None = None,
        **options: Any,
    ) -> xr.DataTree:
        """Fit many regions in one pass over the data, each with a model of its own.

        The tree is used like a state, and draws all its regions as one map. The default method
        joins them without seams. With the paper's, correlation stops at their borders.

        With a `distributed` client, eight or more regions are fitted on its workers and kept in
        scratch files, in dask's ``temporary-directory``, so that no process holds them all.

        Parameters
        ----------
        regions : optional
            A list of regions, a dict of names and regions, regionmask Regions, or a file or
            GeoDataFrame of features; a point in several goes to the first. Or a number of tiles
            of equal area; by default, as many as give each about 300 modes.
        variables, axes, **options
            As for `fit`.

        Examples
        --------
        >>> tree = xosg.tutorial.synthetic_ensemble(120, spacing=2).osg.fit_mosaic(2)
        >>> list(tree)
        ['mosaic', 'tile_0', 'tile_1']
        """
        settings = fit.Settings.of(options)
        on_grid = partial(tiling.on_grid, regions, asked=settings.basis)
        return containers.to_tree(routes.fit(self._obj, on_grid, variables, axes, settings))

    def update(
        self,
        state: xr.Dataset | xr.DataTree,
        *,
        block: int | str | None = None,
        overlap: str = "raise",
        missing: str = "raise",
        progress: bool | None = None,
        axes: Axes | None = None,
    ) -> Any:
        """A new state: the one given, with this block of time steps added.

        The block may be of any length, before or after what the state has seen, on a larger or
        flipped grid, and in other units. Beyond a gap it may have other members. A state of
        forecasts takes further starts, with any number of members.

        Parameters
        ----------
        overlap : {"raise", "skip", "replace"}
            Whether steps or starts that the state has are an error, or are passed over. "replace"
            puts them in the place of provisional (ERA5T) steps, and passes over final ones.
        block, missing, progress, axes
            As for `fit`.

        Examples
        --------
        >>> ds = xosg.tutorial.synthetic_ensemble(120, spacing=2)
        >>> state = ds.isel(time=slice(100)).osg.fit("ARP")
        >>> ds.osg.update(state, overlap="skip").sizes["time"]
        120
        """
        return containers.to_xarray(
            routes.updated(self._obj, state, overlap, UpdateOptions(block, missing, progress), axes)
        )

    def emulate(
        self,
        members: int | None = None,
        *,
        region: RegionLike = None,
        variables: str | Sequence[str] | None = None,
        at: At | None = None,
        standalone: bool = False,
        time: Any = None,
        seed: int | None = None,
        match: bool = False,
        mean: Data | None = None,
        spread: Data | None = None,
        ddof: int = 0,
        denoise: bool = False,
        chunks: int | str | Mapping[str, int] | None = None,
        progress: bool | None = None,
        axes: Axes | None = None,
    ) -> xr.Dataset:
        """Draw new members from this state.

        A value depends on the seed, the member, the place and the time, and not on which other
        members, places or times were asked for, or in which chunks.

        Parameters
        ----------
        members : int, optional
            How many; by default as many as were fitted.
        region : optional
            Only the points in this region, given as for `fit`.
        variables : str or list of str, optional
            Only these.
        at : Dataset, DataArray, DataFrame, DatetimeIndex or path, optional
            Other positions, other times, or both: sites, a finer grid, or times between the steps.
            A path is a CSV file of sites. The result has the dimensions and labels of `at`, and
            keeps the variance that interpolating members would lose.
        standalone : bool
            Draw the sites of `at` from a small model of their own, which is far faster. They have
            the same law, but other numbers, which depend on which sites are asked for together.
        time : optional
            A label, slice or list, as for ``.sel``.
        seed : int, optional
            If none is given, one is drawn. It is recorded in the attribute `seed`.
        match : bool
            Give each group of as many members as were fitted exactly the stored mean and spread.
        mean : Dataset or DataArray, optional
            The ensemble mean at any dates, at the state's time step unless `at` is given. Without
            `spread`, the spread is the usual one for the hour and season, with the tails that
            the weather would have added.
        spread : Dataset or DataArray, optional
            The ensemble's standard deviation at the dates of `mean`.
        ddof : {0, 1}
            `spread` was worked out by dividing by the number of members less this. The default
            is that of ``ds.std("number")``.
        denoise : bool
            Draw about the mean without its sampling noise. The mean of a few free-running members,
            as of a seasonal forecast, is largely noise, which all new members would share.
        chunks : int, dict or "auto", optional
            Steps a chunk, or sizes by dimension. The result is then lazy, and streams to disk.
            On a cluster, a mosaic of eight or more regions is also cut into blocks of its grid.
        progress, axes
            As for `fit`; `axes` applies to `at`, `mean` and `spread`.

        Returns
        -------
        xarray.Dataset
            With the fitted data's names, order of dimensions, units and calendar.

        Examples
        --------
        >>> state = xosg.tutorial.synthetic_ensemble(120, spacing=2).osg.fit("ARP")
        >>> state.osg.emulate(50, time="2014-01-02", seed=0).u10.shape[:2]
        (50, 8)
        >>> sites = {"lat": ("site", [24.7, 21.5]), "lon": ("site", [46.7, 42.2])}
        >>> state.osg.emulate(50, at=sites, seed=0).u10.shape
        (50, 120, 2)
        """
        return emulate.emulate(
            containers.from_xarray(self._obj),
            members,
            region=region,
            variables=variables,
            at=at,
            standalone=standalone,
            time=time,
            seed=seed,
            match=match,
            mean=mean,
            spread=spread,
            ddof=ddof,
            denoise=denoise,
            chunks=chunks,
            progress=progress,
            axes=axes,
        )

    def enlarge(
        self,
        members: int,
        state: xr.Dataset | xr.DataTree | None = None,
        seed: int | None = None,
        denoise: bool = False,
        *,
        missing: str = "raise",
        **options: Any,
    ) -> xr.Dataset:
        """Draw new members of this ensemble, about its own mean.

        Parameters
        ----------
        members : int
            How many. The given members are not among them.
        state : Dataset or DataTree, optional
            What to take the members' behaviour from; by default it is learned from this ensemble.
            With a state, two members are enough. A state of forecasts also lends the spread of
            like starts at each lead, which counts for less the more members are given.
        missing
            As for `fit`.
        seed, denoise, **options
            As for `emulate`, such as `region`, `at` and `chunks`; but not `mean` or `spread`.

        Returns
        -------
        xarray.Dataset
            On this ensemble's axes, starts and leads included, with its units and attributes.

        Examples
        --------
        >>> ds = xosg.tutorial.synthetic_ensemble(120, spacing=3)
        >>> ds.osg.enlarge(50, seed=0).u10.shape[:2]
        (50, 120)
        >>> state = ds.isel(time=slice(100)).osg.fit()
        >>> ds.isel(number=slice(2), time=slice(100, None)).osg.enlarge(50, state).u10.shape[:2]
        (50, 20)
        """
        return enlarge.enlarge(self._obj, members, state, seed, missing, denoise=denoise, **options)

    def parameters(self) -> Any:
        """The fitted distributions and autoregression; a DataTree of them for a mosaic.

        Returns
        -------
        xarray.Dataset
            Each mode's scale `omega`, tail weight `h` and skew `g`, on (field, mode). `phi`, how
            a step depends on earlier ones, on (lag, field, mode, field_in, mode_in), where `_in`
            is the earlier time. And `innovation_covariance`, of the noise that each step adds.
            A very smooth field has its tails at each point instead, as `point_h`.

        Examples
        --------
        >>> state = xosg.tutorial.synthetic_ensemble(120, spacing=2).osg.fit("ARP", modes=20)
        >>> state.osg.parameters().phi.sel(lag=1, field="u10", field_in="v10").shape
        (20, 20)
        """
        return parameters.parameters(containers.from_xarray(self._obj))

    def summary(self) -> summary.Summary:
        """What this state was fitted to, and how well it holds it. A notebook shows a table.

        Examples
        --------
        >>> xosg.tutorial.synthetic_ensemble(120, spacing=2).osg.fit("ARP").osg.summary()
        xosg state
          method             moments, marginal tukey_h, VAR order 2
        ...
        """
        return summary.summary(containers.from_xarray(self._obj))

    def drop_history(self) -> Any:
        """This state without the mean and spread of each step, as ``history=False`` makes it.

        It still holds the members of any provisional steps, so that those can be replaced.

        Examples
        --------
        >>> state = xosg.tutorial.synthetic_ensemble(120, spacing=2).osg.fit("ARP")
        >>> "time" in state.osg.drop_history().dims
        False
        """
        return containers.to_xarray(containers.from_xarray(self._obj).without_history())

    def save(self, path: PathLike, *, compact: bool = False) -> None:
        """Write this state so that a crash leaves either the old file or the new, whole.

        Whatever is at the path and is not superseded is kept beside it, with a warning. If this
        state was opened from the path, and another writer has added steps since, it is an error.

        Parameters
        ----------
        path : path
            NetCDF, or Zarr if it ends in .zarr. A Zarr state that came from `xosg.open_state`
            is appended to, at a cost that does not grow with the record.
        compact : bool
            Round the history to a few per cent of the local spread, and compress. The sums stay
            exact.

        Examples
        --------
        >>> state = xosg.tutorial.synthetic_ensemble(120, spacing=2).osg.fit("ARP")
        >>> state.osg.save("state.nc", compact=True)
        """
        storage.save(containers.from_xarray(self._obj), path, compact)
