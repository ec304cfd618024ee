"""Long means, texture, seams and rain on real files. benchmarks/fidelity.py gives more figures."""

import numpy as np
import pytest
import xarray as xr

import xosg  # noqa: F401


def spread(x, member):
    return np.sqrt(x.var(member, ddof=1).mean()).item()


@pytest.mark.parametrize("name", ["u10", "v10", "air_temperature"])
def test_era5_means_from_a_day_to_a_year(data, name):
    real = xr.load_dataset(data / "era5_members_point.nc")[name]
    drawn = real.osg.fit().osg.emulate(200, seed=0)[name]
    (member,) = (dim for dim, size in real.sizes.items() if size == 10)
    for steps in (8, 56, 243, 731, 2924):
        means = (x.coarsen(time=steps, boundary="trim").mean() for x in (drawn, real))
        assert 0.85 < spread(next(means), member) / spread(next(means), member) < 1.18


@pytest.fixture(scope="module")
def cfs(data):
    return xr.load_dataset(data / "cfs_europe_jul2001.nc").tasmax


@pytest.mark.parametrize("regions", [1, 4])
def test_cfs_maps_are_as_smooth_as_the_real_ones(cfs, regions):
    drawn = cfs.osg.fit_mosaic(regions).osg.emulate(20, seed=0).tasmax
    for dim in cfs.dims[-2:]:
        for order, tolerance in ((1, 0.15), (2, 0.3)):
            ours, theirs = (x.diff(dim, order) for x in (drawn, cfs))
            assert spread(ours, "member") / spread(theirs, "member") == pytest.approx(
                1, abs=tolerance
            )
        # A seam would be one rough row or column within the grid.
        others = set(cfs.dims) - {dim, "member"}
        ours, theirs = (x.diff(dim).var("member", ddof=1).mean(others) for x in (drawn, cfs))
        assert np.sqrt(ours / theirs)[1:-1].max() < 1.4


def test_rain_keeps_its_total_its_dry_days_and_the_spread_of_area_totals(data):
    real = xr.load_dataset(data / "system4_iberia_rain.nc").tp
    drawn = real.osg.fit().osg.emulate(15, seed=0).tp
    assert (drawn.mean() / real.mean()).item() == pytest.approx(1, abs=0.03)
    assert abs((drawn < 0.1).mean() - (real < 0.1).mean()) < 0.05
    for days in (1, 30):
        ours, theirs = (
            x.mean(real.dims[-2:]).coarsen(time=days, boundary="trim").sum() for x in (drawn, real)
        )
        assert 0.85 < spread(ours, "member") / spread(theirs, "member") < 1.15


def test_a_month_of_three_variables_keeps_its_long_means(data):
    """The record is short, and rain has the modes whitened."""
    real = xr.load_dataset(data / "cfs_europe_jul2001.nc")
    drawn = real.osg.fit().osg.emulate(20, seed=0, variables="tasmax").tasmax
    for days in (2, 31):
        ours, theirs = (x.coarsen(time=days, boundary="trim").mean() for x in (drawn, real.tasmax))
        assert 0.85 < spread(ours, "member") / spread(theirs, "member") < 1.2


def test_era5s_components_give_the_speed_and_the_energy_of_long_periods(data):
    real = xr.load_dataset(data / "era5_members_point.nc")[["u10", "v10"]]
    speeds = [np.hypot(x.u10, x.v10) for x in (real.osg.fit().osg.emulate(400, seed=0), real)]
    for sides in (speeds, [(1.39 * speed).clip(3, 12) ** 3 for speed in speeds]):
        for steps in (243, 731, 2924):
            ours, theirs = (x.coarsen(time=steps, boundary="trim").mean() for x in sides)
            assert 0.85 < spread(ours, "number") / spread(theirs, "number") < 1.2


def test_bccaqs_smooth_maps_show_no_basis(data):
    real = xr.load_dataset(data / "bccaq_annual.nc").tg_mean
    drawn = real.osg.fit().osg.emulate(4, seed=0).tg_mean
    for order in (1, 2):
        ours, theirs = (spread(x.diff("lon", order), "member_id") for x in (drawn, real))
        assert 0.8 < ours / theirs < 1.25
