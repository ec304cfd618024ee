"""The `.osg` verbs that judge an emulator and choose its settings."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from xosg._basis.gridded_region import BasisOptions
from xosg._basis.regions import RegionLike
from xosg._diagnostics import (
    check,
    convergence,
    cross_validation,
    describe,
    evaluate,
    medians,
    tune,
)
from xosg._diagnostics.survey import Survey
from xosg._ensemble import tidy
from xosg._ensemble.axes import Axes
from xosg._ensemble.tidy import Data
from xosg._fit.fit import Settings
from xosg._runtime import each_warning_once
from xosg._state import containers

Names = str | Sequence[str] | None


class JudgingVerbs:
    _obj: Any

    def check(
        self,
        reference: Data,
        statistics: Mapping[str, Callable[[xr.Dataset], xr.DataArray]] | None = None,
        seed: int | None = None,
        *,
        progress: bool | None = None,
        axes: Axes | None = None,
    ) -> xr.Dataset:
        """Find whether this state's members can be trusted, one statistic after another.

        Many groups are drawn, each of as many members as the reference has. The spread between
        members of each statistic is worked out for every group, as it is for the real one.

        Parameters
        ----------
        reference : Dataset or DataArray
            Real members, however many, which may be lazy. For dates that the state has no
            history of, groups are drawn about the reference's own mean and spread. Forecasts
            are drawn about as `enlarge` does, and get rows by lead.
        statistics : dict, optional
            Your own functions by name, in the place of the built-in ones. Each takes a Dataset of
            members, with the names, units and grid that `emulate` gives, and returns a DataArray
            that keeps the member dimension.
        seed : int, optional
            If none is given, one is drawn. It is recorded in the attribute `seed`.
        progress, axes
            As for `fit`.

        Returns
        -------
        xarray.Dataset
            Along `statistic`: the `ratio` of spreads, emulated over real; `low` and `high`, the
            range that chance allows it; the `verdict`, "ok", "too low" or "too high"; and
            `advice` for each fault. It prints and displays as a table, with the faults first.

        Examples
        --------
        >>> ds = xosg.tutorial.synthetic_ensemble(64, spacing=6)
        >>> gusts = {"daily peak": lambda members: members.u10.coarsen(time=8).max()}
        >>> ds.osg.fit().osg.check(ds, statistics=gusts, seed=0).verdict.values.tolist()
        ['ok']
        """
        mosaic = containers.from_xarray(self._obj)
        return check.check(mosaic, reference, statistics, seed, progress=progress, axes=axes)

    def evaluate(
        self,
        reference: Data,
        *,
        scores: Names = None,
        progress: bool | None = None,
        axes: Axes | None = None,
    ) -> xr.Dataset:
        """Score these emulated members against real ones, on the points and times they share.

        Parameters
        ----------
        reference : Dataset or DataArray
            The real members. Either side may be lazy, and larger than memory.
        scores : str or list of str, optional
            By default all that apply. These compare the two: "i_uq", "i_wdt", "i_wds" and "i_rq"
            (the paper's section 4.1), "mean_shift", "spread_shift" and "quartile_shift". These
            are given for each, along `source`: "spread", "kurtosis", "autocorrelation",
            "cross_correlation", "neighbour_correlation", "area_mean_spread" and "wind_runs";
            "window_spread" and "area_window_spread", the spread of means over windows from one
            step to the whole record; and "first_difference" and "second_difference", the
            roughness of maps of anomalies.
            More members than the reference has are scored in groups of that many.
        progress, axes
            As for `fit`.

        Examples
        --------
        >>> ds = xosg.tutorial.synthetic_ensemble(200, spacing=2)
        >>> scores = ds.osg.fit("ARP").osg.emulate(seed=0).osg.evaluate(ds)
        >>> round(scores.i_uq.median().item(), 1)
        1.0
        """
        return evaluate.evaluate(Survey.comparing(self._obj, reference, axes), scores, progress)

    def medians(self) -> pd.DataFrame:
        """These scores, from `evaluate` or `yardstick`, as the table that the command line prints.

        Returns
        -------
        pandas.DataFrame
            A row for each main score and a column for each field, with the median over points or
            times. A ratio is emulated over real, and an excess is emulated minus real.

        Examples
        --------
        >>> ds = xosg.tutorial.synthetic_ensemble(80, spacing=3)
        >>> table = (2 * ds).osg.evaluate(ds).osg.medians()
        >>> table.loc["spread ratio of means, 1 week"].to_dict()
        {'u10': 2.0, 'v10': 2.0}
        """
        return medians.medians(self._obj)

    def yardstick(
        self,
        *,
        time: Any = None,
        seed: int | None = None,
        scores: Names = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """The scores between two independent emulations from this state: sampling noise alone.

        A score from `evaluate` that is worse than this shows misfit. The bar is low for I_wdt,
        I_wds and the shifts: here both ensembles' means carry noise, and the real one's has none.

        Examples
        --------
        >>> state = xosg.tutorial.synthetic_ensemble(200, spacing=2).osg.fit("ARP")
        >>> list(state.osg.yardstick(seed=0, scores=["i_uq", "i_wdt"]))
        ['i_uq', 'i_wdt']
        """
        return evaluate.yardstick(containers.from_xarray(self._obj), time, seed, scores, progress)

    def cross_validate(
        self,
        region: RegionLike = None,
        *,
        members: int = 39,
        interval: float = 0.9,
        leave_out: Sequence[Any] | None = None,
        seed: int | None = None,
        variables: Names = None,
        axes: Axes | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Leave each member of this ensemble out in turn, fit the rest, and see where it falls.

        Parameters
        ----------
        members : int
            How many to draw each time.
        interval : float
            The central range, between two of the drawn members, whose coverage is counted.
        leave_out : list, optional
            The labels of the members to try; by default all.
        region, variables, axes, **options
            As for `fit`.

        Returns
        -------
        xarray.Dataset
            On (field, left_out): `coverage`, `coverage_by_spread`, `crps` and `rank_histogram`.

        Examples
        --------
        >>> ds = xosg.tutorial.synthetic_ensemble(200, spacing=3)
        >>> round(ds.osg.cross_validate("ARP", leave_out=[1], seed=0).coverage.mean().item(), 1)
        0.9
        """
        data = tidy.ensemble(self._obj, axes=axes, variables=variables)
        with each_warning_once():
            return cross_validation.cross_validate(
                data, region, members, interval, leave_out, seed, Settings.of(options)
            )

    def choose_modes(
        self,
        region: RegionLike = None,
        *,
        modes: Sequence[int] | None = None,
        seed: int | None = None,
        variables: Names = None,
        axes: Axes | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Fit, emulate and score with each of several numbers of modes (the paper's Figure S2).

        `modes` defaults to 1/3, 2/3, 1 and 4/3 of the usual number; the rest is as for `fit`.

        Returns
        -------
        xarray.Dataset
            The four indices along `modes`; the paper's criteria `uq_error` = Σ|I_uq − 1| and
            `rq_error` = Σ|I_rq|; and `recommended`, the fewest modes within 2% of the best.

        Examples
        --------
        >>> ds = xosg.tutorial.synthetic_ensemble(200, spacing=2)
        >>> ds.osg.choose_modes("ARP", modes=[4, 30], method="paper", seed=0).recommended.item()
        30
        """
        data = tidy.ensemble(self._obj, axes=axes, variables=variables)
        return tune.choose_modes(data, region, modes, seed, Settings.of(options))

    def choose_order(
        self,
        region: RegionLike = None,
        *,
        max_order: int = 4,
        variables: Names = None,
        axes: Axes | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Find on how many earlier steps each step should depend: the `order` of `fit`.

        The evidence is what each further step back adds (partial autocorrelation, the paper's
        Figure S3), and the Bayesian information criterion (BIC). Other arguments are as for `fit`.

        Returns
        -------
        xarray.Dataset
            `partial_autocorrelation` matrices between the modes at each lag; `bic` at each
            order; the order that each suggests; and `recommended`, the larger of the two,
            because BIC is harsh on a model of many modes.

        Examples
        --------
        >>> ds = xosg.tutorial.synthetic_ensemble(400, spacing=3)
        >>> ds.osg.choose_order("ARP", max_order=3).bic.order.values.tolist()
        [0, 1, 2, 3]
        """
        data = tidy.ensemble(self._obj, axes=axes, variables=variables)
        return tune.choose_order(data, region, max_order, Settings.of(options))

    def approximation_error(
        self,
        region: RegionLike = None,
        *,
        modes: Sequence[int] | None = None,
        steps: int = 1000,
        seed: int | None = None,
        bandlimit: int | None = None,
        threshold: float = 0.01,
        variables: Names = None,
        axes: Axes | None = None,
    ) -> xr.Dataset:
        """What Slepian bases leave of the anomalies, beside principal components (Figure 3).

        It uses at most `steps` random steps. `modes` is as for `choose_modes`.

        Returns
        -------
        xarray.Dataset
            `rmse` on (functions, modes, field) and the grid, and `overall_rmse`.

        Examples
        --------
        >>> ds = xosg.tutorial.synthetic_ensemble(100, spacing=2)
        >>> ds.osg.approximation_error("ARP", modes=[5, 20]).overall_rmse.shape
        (2, 2, 2)
        """
        data = tidy.ensemble(self._obj, axes=axes, variables=variables)
        return tune.approximation_error(
            data, region, modes, steps, seed, BasisOptions(bandlimit, None, threshold)
        )

    def distance(self, reference: xr.Dataset | xr.DataTree) -> xr.Dataset:
        """How far each parameter is from the reference state's, as a share of the latter's size.

        It is ‖A − B‖ / ‖B‖, where ‖·‖ is the root sum of squares (the Frobenius norm).

        Examples
        --------
        >>> state = xosg.tutorial.synthetic_ensemble(100, spacing=3).osg.fit("ARP")
        >>> state.osg.distance(state).phi.values.tolist()
        [0.0, 0.0]
        """
        return convergence.distance(
            containers.from_xarray(self._obj), containers.from_xarray(reference)
        )

    def convergence(
        self,
        region: RegionLike = None,
        *,
        block: int | str,
        variables: Names = None,
        axes: Axes | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Feed this ensemble in by blocks, tracing the `distance` to one full fit (Table S1).

        Arguments are as for `fit`. Where the paper's method has too little data yet, it is NaN.

        Examples
        --------
        >>> ds = xosg.tutorial.synthetic_ensemble(300, spacing=3)
        >>> ds.osg.convergence("ARP", block=100).steps.values.tolist()
        [100, 200, 300]
        """
        data = tidy.ensemble(self._obj, axes=axes, variables=variables)
        return convergence.convergence(data, region, Settings.of(options | {"block": block}))

    def describe(
        self, region: RegionLike = None, *, variables: Names = None, axes: Axes | None = None
    ) -> xr.Dataset:
        """What this ensemble is like (the paper's Figure 1).

        Returns
        -------
        xarray.Dataset
            Maps of `mean`, `spread`, `skewness` and `kurtosis`; the `annual_cycle` and
            `daily_cycle` of mean and spread; and `member_spread`, in which a control stands out.
            These spreads are the paper's, which divide by the number of members. `rms_spread` is
            the `spread` of `evaluate`, and is the one that `xosg.plot.describe` maps.

        Examples
        --------
        >>> xosg.tutorial.synthetic_ensemble(16, spacing=3).osg.describe().member_spread.dims
        ('field', 'number')
        """
        return describe.describe(
            Survey.of(tidy.ensemble(self._obj, axes=axes, variables=variables), region)
        )
