"""`fetch`, with the real cdsapi client against a mock server on loopback."""

import sys
import traceback

import numpy as np
import pytest
import xarray as xr
from mock_cds import KEY, MockCDS

from xosg._basis.regions import Region
from xosg._readers import cds as module
from xosg._readers.cds import fetch
from xosg._readers.files import open_ensemble
from xosg.errors import FetchError, InputError, MissingExtraError, XosgWarning
from xosg.tutorial import synthetic_ensemble

cdsapi = pytest.importorskip("cdsapi")

BOX = (40, 41, 20, 21)


@pytest.fixture(autouse=True)
def cds(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CDSAPI_RC", str(tmp_path / "absent"))
    monkeypatch.setattr(module, "_PATIENCE", {"retry_max": 2, "sleep_max": 0})
    with MockCDS() as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        yield server


@pytest.fixture
def mid_february(monkeypatch):
    monkeypatch.setattr(module, "_today", lambda: np.datetime64("2014-02-15"))


def get(start="2014-01-01", end="2014-01-02", box=BOX, **options):
    return fetch(Region.box(*box), start, end, **options)


def spans(files):
    return [path.stem[-21:] for path in files]


def assert_holds(files, start, days):
    joined = xr.concat([xr.load_dataset(path) for path in files], "valid_time")
    expected = synthetic_ensemble(8 * days, start=start, box=BOX).rename(time="valid_time")
    xr.testing.assert_allclose(joined.reset_coords(drop=True), expected, atol=1e-5)


def test_the_request_and_the_name_are_as_documented(cds, tmp_path):
    (path,) = fetch("ARP", "2014-03-10", "2014-03-10", directory=tmp_path / "new" / "era5")
    assert cds.requests == [
        {
            "product_type": ["ensemble_members"],
            "variable": ["10m_u_component_of_wind", "10m_v_component_of_wind"],
            "year": ["2014"],
            "month": ["03"],
            "day": ["10"],
            "time": ["00:00", "03:00", "06:00", "09:00", "12:00", "15:00", "18:00", "21:00"],
            "area": [30, 33, 12, 60],
            "data_format": "netcdf",
            "download_format": "unarchived",
        }
    ]
    assert path.name == "era5_members_u10-v10_33E-60E_12N-30N_2014-03-10_2014-03-10.nc"
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == cds.payload


def test_a_month_a_request_with_the_end_included(cds, capsys):
    cds.queued = 1
    files = get("2015-12-30", "2016-02")
    assert [len(request["day"]) for request in cds.requests] == [2, 31, 29]
    assert_holds(files, "2015-12-30", 62)
    assert capsys.readouterr() == ("", "")


def test_one_point_can_be_fetched():
    (path,) = get(end="2014-01-01", box=(40, 40 + 1e-7, 20, 20 + 1e-7))
    assert xr.load_dataset(path).u10.shape == (10, 8, 1, 1)


def test_a_year_ends_in_december():
    assert spans(get("2014-12-30", 2014)) == ["2014-12-30_2014-12-31"]


def test_what_is_there_needs_no_server_or_key(monkeypatch):
    files = get()
    monkeypatch.delenv("CDSAPI_KEY")
    assert get(variables=["v10", "10m_u_component_of_wind"]) == files
    assert get("2014-01-02") == files


def test_only_missing_days_are_asked_for(cds):
    get("2014-01-03", "2014-01-04")
    assert_holds(get("2014-01-01", "2014-01-05"), "2014-01-01", 5)
    assert [request["day"] for request in cds.requests[1:]] == [["01", "02"], ["05"]]


@pytest.mark.parametrize(
    "other",
    [
        {"box": (-41, -40, 20, 21)},
        {"variables": "u10"},
        {"variables": ["t2m", "low_cloud_cover"]},
        {"product": "ensemble_mean"},
        {"product": "ensemble_spread"},
    ],
    ids=str,
)
def test_a_file_of_other_content_is_not_taken_for_it(cds, other):
    assert get() != get(**other)
    assert len(cds.requests) == 2


@pytest.mark.parametrize(
    ("box", "area"),
    [
        ((-1.2, 0.1, -0.7, 0.2), [0.5, -1.5, -1, 0.5]),
        ((179, -179, 0, 1), [1, 179, 0, 181]),
        ((-180, 180, 89.6, 90), [90, -180, 89.5, 179.5]),
    ],
)
def test_the_area_is_rounded_outwards(cds, box, area):
    cds.alter = lambda data: data.assign_coords(longitude=(data.longitude + 180) % 360 - 180)
    assert get(end="2014-01-01", box=box)[0].exists()
    assert cds.requests[0]["area"] == area


def test_a_zip_becomes_plain_netcdf(cds, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    cds.zipped = True
    files = get(directory=tmp_path)
    assert_holds(files, "2014-01-01", 2)
    assert list(tmp_path.iterdir()) == files


@pytest.mark.usefixtures("mid_february")
@pytest.mark.parametrize("latest", ["2014-02-10T09", "2014-02-01T09", "2014-01-31T21"])
def test_a_partial_month_is_completed_later(cds, latest):
    cds.latest = latest
    last = "2014-02-09" if latest == "2014-02-10T09" else "2014-01-31"
    with pytest.warns(XosgWarning, match=f"only up to {last}"):
        assert spans(get("2014-01-31", "2014"))[-1].endswith(last)
    cds.latest = None
    assert_holds(get("2014-01-31", "2014-02-12"), "2014-01-31", 13)


@pytest.mark.usefixtures("mid_february")
def test_a_day_that_one_variable_lacks_is_left_for_later(cds):
    cds.alter = lambda data: data.assign(v10=data.v10.where(data.valid_time < data.valid_time[-1]))
    with pytest.warns(XosgWarning, match="only up to 2014-02-09"):
        assert_holds(get("2014-02-08", "2014-02-10"), "2014-02-08", 2)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    ("hours", "first", "lacking"), [(slice(3, None), "02", "01"), (slice(-2), "01", "03")]
)
def test_whole_days_are_kept_when_variables_start_or_end_apart(cds, zipped, hours, first, lacking):
    cds.zipped, cds.alter = zipped, lambda data: data.assign(v10=data.v10.isel(valid_time=hours))
    with pytest.warns(XosgWarning) as said:
        assert_holds(get("2014-01-01", "2014-01-03"), f"2014-01-{first}", 2)
    assert f"every hour of 2014-01-{lacking}." in str(said[0].message)


def test_the_first_hours_of_era5_do_not_stop_a_fetch(cds):
    cds.alter = lambda data: data.sel(valid_time=slice("1940-01-01T09", None))
    for _ in range(2):
        with pytest.warns(XosgWarning, match="every hour of 1940-01-01"):
            assert spans(get("1940-01-01", "1940-01-02")) == ["1940-01-02_1940-01-02"]


def test_a_name_of_one_word_is_asked_for(cds):
    (path,) = get(variables=["charnock", "u10"])
    assert cds.requests[0]["variable"] == ["charnock", "10m_u_component_of_wind"]
    assert set(xr.load_dataset(path)) == {"chnk", "u10"}


def test_waves_are_fetched_on_their_own_grid_and_apart(cds):
    with pytest.raises(InputError, match=r"two folders, with variables=\['swh'\] and"):
        get(variables=["swh", "u10"])
    assert not cds.requests
    (path,) = get(box=(40.5, 41.2, 20, 20.5), variables=["swh"])
    assert xr.load_dataset(path).longitude.values.tolist() == [40, 41, 42]
    others = ["gravity_wave_dissipation", "mean_surface_net_short_wave_radiation_flux"]
    assert (module._spacing(others), module._spacing(["u_component_stokes_drift"])) == (0.5, 1)


def test_refresh_fetches_again_only_the_files_with_provisional_days(cds):
    cds.provisional_from = "2014-02-02"
    files = get("2014-01-31", "2014-02-02")
    provisional = files[1].read_bytes()
    cds.provisional_from, cds.fault = None, "short"
    assert get("2014-01-31", "2014-02-02") == files
    with pytest.raises(FetchError, match="cut short"):
        get("2014-01-31", "2014-02-02", refresh=True)
    cds.fault, cds.latest = None, "2013"
    with pytest.raises(FetchError, match="fewer days"):
        get("2014-01-31", "2014-02-02", refresh=True)
    assert files[1].read_bytes() == provisional
    cds.latest, cds.requests = None, []
    for _ in range(2):
        assert_holds(get("2014-01-31", "2014-02-03", refresh=True), "2014-01-31", 4)
    assert [request["day"] for request in cds.requests] == [["01", "02"], ["03"]]


@pytest.mark.usefixtures("mid_february")
def test_a_period_with_no_data_yet_is_an_error(cds):
    cds.latest = "2014-02-10T09"
    with pytest.raises(FetchError, match="no whole day from 2014-02-12 yet"):
        get("2014-02-12", "2014-02")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("licence", "Accept the licence at https://"),
        ("cost", "fewer variables"),
        ("job", "MARS returned no data.*try later"),
        ("short", "cut short"),
        ("dropped", "cut short"),
        ("garbage", "cannot be used: it could not.*Try again"),
        ("down", "503.*again"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(cds, tmp_path, fault, message):
    cds.fault = fault
    with pytest.raises(FetchError, match=f"^Cannot fetch 2014-01-01 to .*{message}") as caught:
        get()
    assert "\n" not in str(caught.value)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda data: data[["u10"]], "the variables"),
        (lambda data: data.isel(number=slice(9)), "9 member"),
        (lambda data: data.isel(latitude=slice(2)), "other latitudes"),
        (lambda data: data.assign_coords(longitude=data.longitude + 0.25), "other longitudes"),
        (lambda data: data.isel(valid_time=slice(None, None, 2)), "other times"),
        (lambda data: data.isel(valid_time=slice(12)), "part of 2014-01-02"),
        (lambda data: data.where(data.number != 3), "part of 2014-01-01"),
        (lambda data: data.isel(valid_time=slice(2, None)), "part of 2014-01-01"),
        (lambda data: data.assign(v10=data.v10.drop_isel(valid_time=9)), "part of 2014-01-02"),
        (lambda data: data.assign(v10=data.v10.drop_isel(number=3)), "part of 2014-01-01"),
    ],
)
def test_a_file_that_is_not_what_was_asked_for_is_refused(cds, tmp_path, alter, message):
    cds.alter = alter
    with pytest.raises(FetchError, match=message):
        get()
    assert list(tmp_path.iterdir()) == []


def test_a_second_run_resumes_after_a_failure(cds):
    cds.fault, cds.healthy = "job", 1
    with pytest.raises(FetchError, match="2014-02-01"):
        get("2014-01-31", "2014-02-01")
    cds.fault = None
    assert_holds(get("2014-01-31", "2014-02-01"), "2014-01-31", 2)
    assert [request["month"] for request in cds.requests] == [["01"], ["02"], ["02"]]


@pytest.mark.parametrize(
    ("key", "message"),
    [("sesame", "key was refused"), ("sesame\n", "key was refused"), ("12:sesame", "retired")],
)
def test_a_bad_key_is_reported_and_never_shown(monkeypatch, key, message):
    monkeypatch.setenv("CDSAPI_KEY", key)
    with pytest.raises(FetchError, match=message) as caught:
        get()
    assert "sesame" not in "".join(traceback.format_exception(caught.value))


def test_settings_come_from_the_file_or_a_client(cds, monkeypatch, tmp_path):
    monkeypatch.delenv("CDSAPI_KEY")
    with pytest.raises(FetchError, match=r"missing.*~/\.cdsapirc"):
        get()
    assert get(variables="u10", client=cdsapi.Client(key=KEY, quiet=True))[0].exists()
    (tmp_path / "absent").write_text(f"url: {cds.root}/api\nkey: {KEY}\n")
    assert get()[0].exists()


def test_a_wrong_url_or_long_name_says_what_to_check(cds, monkeypatch):
    with pytest.raises(FetchError, match="Check the variable names"):
        get(variables="no_such_thing")
    monkeypatch.setenv("CDSAPI_URL", f"{cds.root}/api/v2")
    with pytest.raises(FetchError, match="the url in"):
        get()


def test_without_cdsapi_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cdsapi", None)
    with pytest.raises(MissingExtraError, match=r"xosg\[cds\]"):
        get()


@pytest.mark.parametrize(
    "option",
    [
        {"start": "January"},
        {"start": "1939"},
        {"start": "2200", "end": "2201"},
        {"end": "2014-02-30"},
        {"end": "2013"},
        {"variables": ["u10", "wind"]},
        {"variables": []},
        {"variables": None},
        {"product": "reanalysis"},
        {"directory": __file__},
    ],
    ids=lambda option: next(iter(option)),
)
def test_a_bad_argument_is_named_before_any_request(cds, option):
    with pytest.raises(InputError, match=next(iter(option))):
        get(**option)
    assert cds.requests == []


def test_a_request_that_is_too_large_is_made_in_parts(cds):
    cds.fault, cds.healthy = "cost", 1
    with pytest.raises(FetchError, match="fewer variables at a time, into a new folder"):
        get("2014-01-31", "2014-02-01")
    cds.fault = None
    for name in ("u10", "v10"):
        get("2014-01-31", "2014-02-01", variables=name, directory="new")
    with open_ensemble("new") as data:
        expected = synthetic_ensemble(16, start="2014-01-31", box=BOX)
        np.testing.assert_allclose(data.to_array(), expected.to_array(), atol=1e-5)
