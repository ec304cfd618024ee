"""Everything that xosg writes passes the IOOS checker for CF 1.11, with no warning."""

from copy import copy
from functools import cache

import pytest
import xarray as xr
from compliance_checker.cf import util
from compliance_checker.suite import CheckSuite

import xosg

pytestmark = pytest.mark.filterwarnings("ignore:The ioos_sos checker")

SEARCHES = [
    "get_auxiliary_coordinate_variables",
    "get_axis_variables",
    "get_bounds_variables",
    "get_cell_boundary_variables",
    "get_coordinate_variables",
    "get_forecast_metadata_variables",
    "get_geophysical_variables",
    "get_instrument_variables",
    "get_latitude_variables",
    "get_longitude_variables",
    "get_platform_variables",
    "get_time_variable",
    "get_time_variables",
    "get_z_variables",
]


@pytest.fixture(autouse=True)
def _search_each_file_once(monkeypatch):
    """The checker would repeat these searches of a whole file hundreds of times."""
    for name in SEARCHES:
        once = cache(getattr(util, name))
        monkeypatch.setattr(util, name, lambda file, once=once: copy(once(file)))


def objections(path):
    suite = CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(path)) as file:
        results, crashes = suite.run_all(file, ["cf:1.11"], skip_checks=[])["cf:1.11"]

    def walk(items):
        for item in items:
            if item.value[0] != item.value[1]:
                yield from item.msgs or [item.name]
            yield from walk(item.children or [])

    return [*walk(results), *crashes.items()]


def assert_all_pass(ds, folder, kinds=None, **options):
    state = ds.osg.fit(**options)
    coefficients = ds.slepian.project(state.basis)
    writers = {
        "saved": state.osg.save,
        "compact": lambda path: state.osg.save(path, compact=True),
        "plain": state.to_netcdf,
        "no history": state.osg.drop_history().to_netcdf,
        "emulation": state.osg.emulate(2).to_netcdf,
        "basis": ds.slepian.basis(state.basis).to_dataset(promote_attrs=True).to_netcdf,
        "coefficients": coefficients.to_netcdf,
        "reconstruction": coefficients.slepian.reconstruct().to_netcdf,
    }
    for kind in kinds or writers:
        writers[kind](folder / f"{kind}.nc")
        assert objections(folder / f"{kind}.nc") == [], kind


def test_the_checker_can_object(ds, tmp_path):
    ds.drop_attrs().to_netcdf(tmp_path / "bare.nc")
    assert objections(tmp_path / "bare.nc")


def test_a_clean_ensemble(ds, tmp_path):
    assert_all_pass(ds, tmp_path, modes=4)


def test_the_papers_state(ds, tmp_path):
    assert_all_pass(ds, tmp_path, ["plain"], method="paper", modes=4)


def test_an_untidy_ensemble(ds, tmp_path):
    ds = ds.drop_attrs().convert_calendar("noleap").transpose("time", "number", "longitude", ...)
    ds = ds.assign_coords(number=list("abcde"))
    ds.u10.attrs = {"units": "degC", "standard_name": "unknown", "GRIB_paramId": 130}
    assert_all_pass(ds, tmp_path, ["plain", "emulation", "coefficients"], modes=4)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        pytest.param("era5_members_old_cds.nc", {"variables": ["t", "r"]}, marks=pytest.mark.slow),
        ("era5_members_time_step.grib", {}),
        ("cosmoe_rotated.nc", {"axes": {"member": "epsd_1"}}),
        pytest.param("bccaq_annual.nc", {}, marks=pytest.mark.slow),
    ],
)
def test_real_files(data, name, options, tmp_path):
    with xosg.open_ensemble(data / name) as ds:
        assert_all_pass(
            ds.load(), tmp_path, ["saved", "emulation", "coefficients"], modes=3, **options
        )


def test_coefficients_on_a_curvilinear_grid(data, tmp_path):
    xr.load_dataset(data / "pop_curvilinear.nc").isel(time=0, drop=True).slepian.project(
        modes=5
    ).to_netcdf(tmp_path / "c.nc")
    assert objections(tmp_path / "c.nc") == []
