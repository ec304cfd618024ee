"""Which files are members, which are periods, and which do not belong together."""

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xosg
from xosg.errors import InputError, ProvisionalDataWarning, XosgWarning


@pytest.fixture
def small(ds):
    return (
        ds[["u10"]]
        .isel(time=slice(8), latitude=slice(2), longitude=slice(3))
        .drop_attrs(deep=False)
    )


def opened(folder, files, **options):
    for name, data in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        data.to_netcdf(folder / name)
    return xosg.open_ensemble([folder / name for name in files], **options)


def run(data, member, period=None, **attrs):
    steps = slice(None) if period is None else slice(4 * period, 4 * period + 4)
    return data.isel(number=member, time=steps, drop=True).assign_attrs(attrs)


@pytest.mark.parametrize(
    "attrs",
    [
        lambda m: {"realization": 1, "physics_version": m + 1},
        lambda m: {"variant_label": "r1i1p1f1", "source_id": f"model{m}"},
        lambda m: {"model_id": "RCA4", "driving_model_id": f"gcm{m}"},
        lambda m: {"model_id": "RCA4", "driving_model_ensemble_member": f"r{m}i1p1"},
    ],
)
def test_every_attribute_that_tells_runs_apart_counts(small, attrs, tmp_path):
    order = [(1, 0), (0, 0), (0, 1), (1, 1)]
    files = {f"{i}.nc": run(small, m, p, **attrs(m)) for i, (m, p) in enumerate(order)}
    np.testing.assert_array_equal(opened(tmp_path, files).u10, small.u10[:2])
    with pytest.raises(InputError, match="members cover different times"):
        xosg.open_ensemble([tmp_path / "1.nc", tmp_path / "3.nc"])


def test_two_models_that_number_their_members_alike(small, tmp_path):
    files = {
        f"{name}.nc": small.isel(number=own)
        .assign_coords(number=[0, 1])
        .assign_attrs(source_id=name)
        for name, own in (("a", [0, 1]), ("b", [2, 3]))
    }
    data = opened(tmp_path, files)
    assert data.number.values.tolist() == ["a_0", "a_1", "b_0", "b_1"]
    np.testing.assert_array_equal(data.u10, small.u10[:4])


def test_a_scenario_goes_on_from_history_but_two_scenarios_are_not_joined(small, tmp_path):
    files = {
        f"{name}{m}.nc": run(
            small + (name == "ssp585"), m, p, experiment_id=name, variant_label=f"r{m}"
        )
        for m in (0, 1)
        for p, name in ((0, "historical"), (1, "ssp245"), (1, "ssp585"))
    }
    with pytest.raises(InputError, match=r"differ in experiment_id \('ssp245' and 'ssp585'\)"):
        opened(tmp_path, files)
    chosen = xosg.open_ensemble([tmp_path / "hist*", tmp_path / "ssp245*"])
    np.testing.assert_array_equal(chosen.u10, small.u10[:2])
    with pytest.warns(XosgWarning, match="are members, but differ in experiment_id"):
        xosg.open_ensemble([tmp_path / "ssp2450.nc", tmp_path / "ssp5851.nc"])


@pytest.mark.parametrize(
    "pattern", ["run{m}_{p}.nc", "{p}_run{m}.nc", "run{m}/{p}.nc", "{era}_{model}.nc"]
)
def test_unlabelled_members_are_followed_through_time_by_their_paths(small, pattern, tmp_path):
    order = [(0, 0), (1, 0), (1, 1), (0, 1)]
    files = {
        pattern.format(m=m, p=p, era=["hist", "rcp85"][p], model=["A", "B-1-LR"][m]): run(
            small, m, p
        )
        for m, p in order
    }
    np.testing.assert_array_equal(opened(tmp_path, files).u10, small.u10[:2])


def test_unlabelled_members_may_be_cut_differently(small, tmp_path):
    files = {"m0.nc": run(small, 0), "m1_a.nc": run(small, 1, 0), "m1_b.nc": run(small, 1, 1)}
    np.testing.assert_array_equal(opened(tmp_path, files).u10, small.u10[:2])


def test_overlapping_forecasts_labelled_by_valid_time_become_a_table(small, tmp_path):
    files = {
        f"{i}.nc": (small + i).isel(time=slice(i, i + 4)).assign_coords(init=small.time.values[i])
        for i in (0, 2)
    }
    state = opened(tmp_path, files).isel(init=1).osg.fit()
    np.testing.assert_array_equal(state.valid_time, small.time[2:6])
    np.testing.assert_allclose(state.u10_mean, small.u10.mean("number")[2:6] + 2, atol=1e-5)


def test_unlabelled_variables_are_paired_by_their_paths(small, tmp_path):
    order = [("u", 0), ("u", 1), ("v", 1), ("v", 0)]
    data = opened(tmp_path, {f"{v}_{m}.nc": run(small.rename(u10=v), m) for v, m in order})
    np.testing.assert_array_equal(data.u, data.v)


def test_wrf_frames_are_dated_by_their_text(small, tmp_path):
    dims = ("Time", "south_north", "west_east")
    lon, lat = np.meshgrid(small.longitude, small.latitude)
    files = {
        f"mem{m}/wrfout_d01_{when:%Y-%m-%d_%H}": xr.Dataset(
            {
                "U10": (dims, small.u10.values[m, [t]]),
                "Times": ("Time", np.array([f"{when:%Y-%m-%d_%H:%M:%S}"], "S")),
            },
            {"XLAT": (dims, lat[None]), "XLONG": (dims, lon[None])},
        )
        for m in range(2)
        for t, when in enumerate(small.indexes["time"][:3])
    }
    state = opened(tmp_path, files).osg.fit()
    np.testing.assert_array_equal(state.Times, small.time[:3])
    np.testing.assert_allclose(state.U10_mean, small.u10[:2, :3].mean("number"), atol=1e-6)


NOT_MEMBERS = {
    "not dated": lambda ds: [run(ds, 0, p).drop_vars("time") for p in (0, 1)],
    "are not dated": lambda ds: [run(ds, 0, p).assign_coords(time=range(4)) for p in (0, 1)],
    "order is not known": lambda ds: [ds.drop_vars("time")] * 2,
    "hold the same data": lambda ds: [run(ds, 0), run(ds, 1), run(ds, 0)],
    "which member each belongs to": lambda ds: [run(ds, m, p) for m in (0, 1) for p in (0, 1)],
    "cut the overlap": lambda ds: [run(ds, 0).isel(time=s) for s in (slice(5), slice(4, 8))],
    "differ in quantile": lambda ds: [run(ds, m).assign_coords(quantile=m / 2) for m in (0, 1)],
    "differ in scenario": lambda ds: [
        ds.isel(time=[t]).assign_coords(scenario="ab"[t]) for t in (0, 1)
    ],
    "differ in cell_methods": lambda ds: [
        run(ds, m).u10.assign_attrs(cell_methods=f"time: {how}")
        for m, how in enumerate(["min", "max"])
    ],
    "does not say which member": lambda ds: [ds.isel(number=0), ds.mean("number")],
    "differ in their values": lambda ds: [ds, ds + 1],
    "in several files": lambda ds: [ds.isel(number=[0, 1]), ds.isel(number=[1, 2])],
    "has the one number 0": lambda ds: [ds, ds.rename(u10="v").isel(number=0)],
    "holds no time steps": lambda ds: [ds, ds.isel(time=slice(0))],
    "holds no variables": lambda ds: [ds, xr.Dataset()],
}


@pytest.mark.parametrize("message", NOT_MEMBERS)
def test_files_that_are_not_clearly_members_or_periods_are_refused(small, message, tmp_path):
    files = {f"{i}.nc": data for i, data in enumerate(NOT_MEMBERS[message](small))}
    with pytest.raises(InputError, match=message):
        opened(tmp_path, files)


def test_a_coordinate_can_be_named_as_the_member(small, tmp_path):
    files = {f"{m}.nc": run(small, m).assign_coords(physics="ab"[m]) for m in (0, 1)}
    with pytest.raises(InputError, match=r"axes=\{'member': 'physics'\}"):
        opened(tmp_path, files)
    data = xosg.open_ensemble(tmp_path, axes={"member": "physics"})
    np.testing.assert_array_equal(data.u10.sel(physics="b"), small.u10[1])


def test_units_are_conformed_for_each_variable_and_for_levels(small, tmp_path):
    def part(p, units, level, level_units, change):
        own = change(small.u10.isel(time=slice(4 * p, 4 * p + 4))).assign_attrs(units)
        return own.rename("t").assign_coords(plev=((), level, {"units": level_units}))

    files = {
        "a.nc": small,
        "b.nc": part(0, {"units": "K"}, 85000.0, "Pa", lambda x: x + 273.15),
        "c.nc": part(1, {"units": "degC"}, 850.0, "hPa", lambda x: x),
    }
    data = opened(tmp_path, files)
    assert (data.t.units, float(data.plev)) == ("K", 85000)
    np.testing.assert_allclose(data.t, small.u10 + 273.15, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("2.nc", b""),
        ("2.grib", b"<html>"),
        ("2.nc.part", b"\0" * 9),
        ("download", b""),
        ("2.nc.gz", b"\x1f\x8b"),
    ],
)
def test_a_failed_download_in_a_folder_is_named(small, name, content, tmp_path):
    small.to_netcdf(tmp_path / "1.nc")
    for companion in ("README", "notes.txt", "1.nc.md5", "1.nc.lock"):
        (tmp_path / companion).write_text("Converted from GRIB files" * (companion != "1.nc.lock"))
    xr.testing.assert_equal(xosg.open_ensemble(tmp_path), small)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name} is .*fetch it again"):
        xosg.open_ensemble(tmp_path)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["a.nc", "2.zarr", "3.zarr"])
def test_groups_are_named(small, name, tmp_path):
    tree = xr.DataTree.from_dict(
        {"/": small.coords.to_dataset(), "cmip/hist": small, "cmip/ssp": small}
    )
    path = tmp_path / name
    tree.to_netcdf(path) if name == "a.nc" else tree.to_zarr(path, zarr_format=int(name[0]))
    with pytest.raises(InputError, match=r"groups \['cmip/hist', 'cmip/ssp'\]") as error:
        xosg.open_ensemble(path)
    advice = str(error.value).partition("Open one: ")[2].rstrip(".")
    xr.testing.assert_equal(eval(advice, {"xarray": xr, "path": path}), small)


def value(when, member, version):
    return when.day * 24 + when.hour + member / 4 + 500 * (version == "0005")


def write_grib(path, name, times, version="0001", start=None, shift=0, **more):
    """As ERA5's ensemble: analyses, or rain from the forecasts of 06 and 18 UTC."""
    grid = {"Ni": 2, "Nj": 2, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    for corner, lat, lon in (("First", 21, 40), ("Last", 20, 41)):
        grid[f"latitudeOf{corner}GridPointInDegrees"] = lat
        grid[f"longitudeOf{corner}GridPointInDegrees"] = lon
    with open(path, "ab") as file:
        for when, member in ((when, member) for when in times for member in range(2)):
            lead = (when.hour - 7) % 12 + 1 if name == "tp" else 0
            lead = lead if start is None else (when - start) // pd.Timedelta("1h")
            base = when - pd.Timedelta(hours=lead)
            keys = {"localDefinitionNumber": 1, "marsClass": "ea", "marsStream": "enda"}
            keys |= {"experimentVersionNumber": version, "numberOfForecastsInEnsemble": 10}
            keys |= {"number": member, "shortName": name, "step": lead}
            keys |= {"dataDate": int(f"{base:%Y%m%d}"), "dataTime": 100 * base.hour}
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
            for key, own in (keys | grid | more).items():
                eccodes.codes_set(message, key, own)
            eccodes.codes_set_values(message, np.full(4, value(when, member, version) + shift))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)


TIMES = pd.date_range("2024-01-01", periods=16, freq="3h")


@pytest.mark.filterwarnings("ignore:.*looks like a total")
@pytest.mark.parametrize(
    ("times", "names"),
    [(TIMES[4:12], ["tp", "2t"]), (TIMES[::4], ["2t", "tp"]), (TIMES[1::8], ["tp"])],
)
def test_era5_rain_in_grib_has_just_the_times_asked_for(times, names, tmp_path):
    for day in (1, 2):
        for name in names:
            write_grib(tmp_path / f"{day}.grib", name, times[times.day == day])
    data = xosg.open_ensemble(tmp_path)
    for name in data:
        np.testing.assert_array_equal(data[name][1, :, 0, 0], [value(t, 1, "0001") for t in times])
    assert data.osg.fit().osg.emulate(1).tp.shape == (1, len(times), 2, 2)


@pytest.mark.filterwarnings("ignore:.*looks like a total")
@pytest.mark.parametrize("apart", [False, True])
def test_a_step_is_provisional_if_any_of_its_variables_is(apart, tmp_path):
    for name, final in (("2t", 12), ("tp", 10)):
        path = tmp_path / f"{name * apart}a.grib"
        write_grib(path, name, TIMES[8:], "0005")
        write_grib(path, name, TIMES[:final])
    data = xosg.open_ensemble(tmp_path)
    np.testing.assert_array_equal(data.t2m[0, :, 0, 0] > 500, np.arange(16) >= 12)
    with pytest.warns(ProvisionalDataWarning):
        np.testing.assert_array_equal(data.osg.fit().provisional, np.arange(16) >= 10)


def test_provisional_steps_of_one_netcdf_variable_flag_the_others(small, tmp_path):
    late = small.rename(u10="tp").assign_coords(expver=("time", ["0001"] * 5 + ["0005"] * 3))
    data = opened(tmp_path, {"a.nc": small.assign_coords(expver="0001"), "b.nc": late})
    np.testing.assert_array_equal(data.expver, late.expver)


def test_a_variable_that_lacks_a_forecasts_first_step_leaves_the_others_usable(tmp_path):
    write_grib(tmp_path / "a.grib", "2t", TIMES[:4], start=TIMES[0])
    write_grib(tmp_path / "a.grib", "tp", TIMES[1:4], start=TIMES[0])
    data = xosg.open_ensemble(tmp_path / "a.grib")
    np.testing.assert_array_equal(data.osg.fit(variables="t2m").valid_time, TIMES[:4])
    with pytest.raises(InputError, match="tp has 8 missing .* the first at 2024-01-01 00:00"):
        data.osg.fit()


def test_grib_fields_under_one_header_are_not_passed_over(tmp_path):
    for shift in (0, 0):
        write_grib(tmp_path / "a.grib", "2t", TIMES[:2], shift=shift)
    assert xosg.open_ensemble(tmp_path / "a.grib").t2m.shape == (2, 2, 2, 2)
    write_grib(tmp_path / "a.grib", "2t", TIMES[:2], shift=1)
    with pytest.raises(InputError, match="different fields of 2t for the same member"):
        xosg.open_ensemble(tmp_path / "a.grib")


def test_grib_fields_under_one_header_are_told_apart_by_the_key_that_differs(tmp_path):
    for shift, system in enumerate([4, 5]):
        write_grib(
            tmp_path / "a.grib",
            "2t",
            TIMES[:2],
            shift=shift,
            localDefinitionNumber=15,
            system=system,
        )
    with pytest.raises(InputError, match="filter_by_keys={'system': 4}"):
        xosg.open_ensemble(tmp_path / "a.grib")
    write_grib(tmp_path / "b.grib", "2t", TIMES[:2])
    chosen = xr.load_dataset(tmp_path / "a.grib", filter_by_keys={"system": 4})
    np.testing.assert_array_equal(chosen.t2m, xosg.open_ensemble(tmp_path / "b.grib").t2m)
