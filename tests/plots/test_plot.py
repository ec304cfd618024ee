"""What the plots draw."""

import subprocess
import sys
from pathlib import Path

import dask
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xosg
from xosg import plot
from xosg._plots import pair
from xosg.errors import InputError, MissingExtraError, XosgWarning
from xosg.tutorial import synthetic_ensemble

matplotlib.use("Agg")
DATA = Path(__file__).parents[3] / "shared" / "data"
real = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")


@pytest.fixture(autouse=True)
def _own_figures():
    plt.close("all")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def ds():
    return synthetic_ensemble(80, spacing=3)


@pytest.fixture(scope="module")
def state(ds):
    return ds.osg.fit("ARP", modes=6)


@pytest.fixture(scope="module")
def emulated(state):
    return state.osg.emulate(seed=0)


@pytest.fixture(scope="module")
def scores(emulated, ds):
    return emulated.osg.evaluate(ds)


def shown_at(mesh, lon, lat):
    """The value of the quadrilateral whose middle is nearest."""
    corners = np.asarray(mesh.get_coordinates())
    x, y = np.moveaxis(corners[1:, 1:] + corners[:-1, :-1], -1, 0) / 2
    return mesh.get_array().flat[np.argmin(np.hypot((x - lon + 180) % 360 - 180, y - lat))]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def titles_of(figure):
    return [ax.get_title("left") for ax in figure.axes if ax.get_title("left")]


def table_of(figure):
    cells = figure.axes[5].tables[0].get_celld()
    rows, columns = np.max(list(cells), axis=0) + 1
    texts = [[cells[r, c].get_text().get_text() for c in range(columns)] for r in range(rows)]
    return {row[0]: row[1:] for row in texts}


def assert_nothing_clipped(figure):
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert (drawn.min >= -0.01).all()
    assert (drawn.max <= figure.get_size_inches() + 0.01).all()


def test_importing_leaves_matplotlib_alone():
    code = "import sys, xosg.plot; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_without_matplotlib_the_extra_is_named(monkeypatch, scores):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(MissingExtraError, match=r"xosg\[plot\]"):
        plot.field_map(scores.i_uq)


def test_score_maps_diverge_about_the_ideal(scores):
    _, (left, middle, right) = plt.subplots(1, 3)
    uq, rq = plot.field_map(scores.i_uq, ax=left), plot.field_map(scores.i_rq, ax=middle)
    assert (uq.norm(1), rq.norm(0)) == pytest.approx((0.5, 0.5))
    distance = plot.field_map(scores.i_wdt, field="v10", vmin=0, ax=right)
    assert (distance.cmap.name, distance.norm.vmin, right.get_title()) == ("viridis", 0, "v10")
    assert distance.colorbar.ax.get_ylabel().endswith("[m s⁻¹]")
    assert shown_at(distance, 45, 21) == scores.i_wdt.sel(field="v10", longitude=45, latitude=21)
    assert distance.get_array().count() == scores.i_wdt.sel(field="v10").count()


@pytest.mark.parametrize("lon", [[0, 10, 340, 350], [-180, -170, 160, 170], [30, 20, 10, 0]])
@pytest.mark.parametrize("kind", ["rectilinear", "transposed", "curvilinear", "unstructured"])
def test_every_value_is_at_its_place_with_no_jump(lon, kind):
    array = xr.DataArray(np.arange(12.0).reshape(3, 4), {"lat": [20, 10, 0], "lon": lon})
    y, x = (degrees.values for degrees in xr.broadcast(array.lat, array.lon))
    order = np.argsort((np.array(lon) + 90) % 360)
    given = {
        "rectilinear": array,
        "transposed": array.T,
        "curvilinear": xr.DataArray(
            array.values, {"lat": (("j", "i"), y), "lon": (("j", "i"), x)}, ("j", "i")
        ).isel(i=order),
        "unstructured": array.stack(cell=array.dims).reset_index("cell"),
    }
    mesh = plot.field_map(given[kind])
    assert np.ptp(mesh.get_coordinates()[..., 0]) < 50
    assert [shown_at(mesh, *place) for place in zip(x.flat, y.flat, strict=True)] == [*range(12)]


def test_a_single_point_is_a_cell_with_its_value():
    mesh = plot.field_map(xr.DataArray(2.5, {"lat": -10.0, "lon": 300.0}))
    assert [text.get_text() for text in mesh.axes.texts] == ["2.5"]
    assert [text.get_text() for text in mesh.axes.get_xticklabels()] == ["60°W"]


def test_a_cartopy_axis_gets_degrees(state):
    crs = pytest.importorskip("cartopy.crs")
    ax = plt.figure().add_subplot(projection=crs.Orthographic(45, 20))
    plot.basis(state.basis, ax=ax)
    for artist in (ax.collections[0], ax.lines[0]):
        drawn = (artist.get_transform() - ax.transData).transform([[45, 20]])
        np.testing.assert_allclose(drawn, 0, atol=1)


def test_a_basis_has_its_outline_if_it_knows_one(state):
    mesh = plot.basis(state.basis, mode=3)
    assert mesh.norm.vmax == pytest.approx(abs(state.basis.sel(mode=3)).max().item())
    assert [47.6, 30] in mesh.axes.lines[0].get_xydata().round(6).tolist()
    own = state.basis.drop_vars("eigenvalue").drop_attrs(deep=False)
    ax = plot.basis(own, ax=plt.figure().add_subplot()).axes
    assert (len(ax.lines), ax.get_title()) == (0, "mode 0")


def test_an_outline_is_not_cut_at_the_date_line():
    grid = synthetic_ensemble(1, box=(160, -160, 0, 20), spacing=4)
    ax = plot.basis(grid.slepian.basis(xosg.Region.box(168, -168, 4, 16), modes=2)).axes
    lon, lat = np.concatenate([line.get_xydata() for line in ax.lines]).T
    assert np.ptp(lon) == pytest.approx(24)
    assert set(lat[np.abs(lon) == 180]) <= {4, 16}


def test_eigenvalues_and_tukey_parameters(state):
    np.testing.assert_array_equal(plot.eigenvalues(state).get_ydata(), state.eigenvalue)
    parameters, ax = state.osg.parameters(), plt.figure().add_subplot()
    (line,) = plot.tukey(parameters, name="omega", field="v10", ax=ax, c="red", ms=9)
    np.testing.assert_array_equal(line.get_ydata(), parameters.omega.sel(field="v10"))
    assert (line.get_color(), line.get_markersize()) == ("red", 9)
    assert ax.get_ylabel() == "Tukey scale ω [m s⁻¹]"


def test_a_var_matrix_is_in_blocks_on_a_root_scale(state):
    phi = state.osg.parameters().phi
    image = plot.var_matrix(phi, lag=2, vmax=1)
    assert image.get_array()[7, 2] == phi.sel(lag=2, field="v10", mode=1, field_in="u10", mode_in=2)
    assert image.norm([-0.25, 0, 0.25]).tolist() == [0.25, 0.5, 0.75]
    assert [text.get_text() for text in image.axes.get_yticklabels()] == ["u10", "v10"]
    assert image.axes.lines[0].get_ydata()[0] == 5.5


def test_boxes_hold_the_scores(scores):
    first, second = plot.score_boxes({"a": scores, "b": scores + 1}, name="i_wds")
    medians = [[line.get_ydata()[0] for line in boxes["medians"]] for boxes in (first, second)]
    np.testing.assert_allclose(medians, scores.i_wds.median("time").values + np.c_[[0, 1]], 1e-6)
    assert legend_of(plt.gca()) == ["a", "b"]
    plot.score_boxes(scores, name="kurtosis", ax=plt.figure().add_subplot())
    assert legend_of(plt.gca()) == ["emulated", "reference"]


def test_a_point_far_from_the_data_is_warned_of(emulated, ds):
    with pytest.warns(XosgWarning, match="from the nearest point.*Longitude comes before"):
        plot.members(emulated, ds, point=(20, 44))


def test_members_are_those_at_the_point(emulated, ds):
    lines = plot.members(emulated, ds, field="v10", point=(44, 20), time="2014-01-02")
    for line, data in ((lines[3], emulated), (lines[13], ds)):
        expected = data.v10.sel(longitude=45, latitude=21, time="2014-01-02").isel(number=3)
        np.testing.assert_array_equal(line.get_ydata(), expected)
    assert (lines[0].axes.get_title(), lines[0].axes.get_ylabel()) == ("45°E, 21°N", "v10 [m s⁻¹]")


def test_a_level_is_found_in_any_layout_and_units(ds):
    levels = xr.concat([ds, 2 * ds], xr.DataArray([850, 500], dims="level", name="level"))
    other = (100 * levels).transpose("longitude", "time", "level", ...).sortby("latitude")
    other = other.assign({name: other[name].assign_attrs(units="cm s-1") for name in other})
    lines = plot.members(levels, other, field="v10_500", point=(36, 27))
    expected = 2 * ds.v10.sel(longitude=36, latitude=27).isel(number=0, time=slice(48))
    np.testing.assert_allclose([lines[0].get_ydata(), lines[10].get_ydata()], [expected] * 2, 1e-5)


@pytest.mark.parametrize(
    ("times", "label"),
    [
        (xr.date_range("2001-02-25", periods=12, calendar="360_day"), "time (360_day calendar)"),
        (xr.date_range("2001-02-25", periods=12), "time, from 2001-02-25 00:00"),
        (np.arange(12).astype("m8[h]").astype("m8[ns]"), "time [h]"),
        (np.arange(12), "time"),
    ],
)
def test_lines_break_at_gaps_in_any_calendar(ds, times, label):
    data = ds.isel(time=slice(12)).assign_coords(time=times).drop_isel(time=[4, 5])
    line = plot.members(data, data)[0]
    assert np.flatnonzero(np.isnan(line.get_ydata())).tolist() == [4]
    assert line.axes.get_xlabel() == label
    assert_nothing_clipped(line.axes.figure)


def test_member_maps_show_anomalies_on_one_scale(emulated, ds):
    figure = plot.member_maps(emulated, ds, time="2014-01-03", members=2)
    meshes = np.reshape([ax.collections[0] for ax in figure.axes[:6]], (2, 3))
    for row, data in zip(meshes, (ds, emulated), strict=True):
        values = data.u10.sel(time="2014-01-03 00:00", longitude=45, latitude=21).values
        expected = [values.mean(), *(values[:2] - values.mean())]
        np.testing.assert_allclose([shown_at(mesh, 45, 21) for mesh in row], expected, atol=1e-5)
    assert len({mesh.get_clim() for mesh in meshes[:, 1:].flat}) == 1
    assert plot.qq(emulated, ds).figure is not figure


def test_qq_shows_a_halved_spread_whatever_the_number_of_members(ds):
    x, y = plot.qq(ds / 2, ds).get_data()
    np.testing.assert_allclose(y, x / 2, atol=1e-6)
    x, y = plot.qq(ds.isel(number=slice(2)), ds).get_data()
    assert np.polyfit(x[20:-20], y[20:-20], 1)[0] == pytest.approx(1, abs=0.1)


def test_autocorrelation_is_that_of_evaluate(emulated, ds, scores):
    drawn = [line.get_ydata()[1:] for line in plot.autocorrelation(emulated, ds, lags=2)]
    expected = scores.autocorrelation.sel(field="u10").median(["latitude", "longitude"])
    np.testing.assert_allclose(drawn, expected, atol=1e-4)


def test_no_lag_crosses_a_gap(ds):
    data = ds[["u10"]].isel(time=[0, 1, 2, 10, 11, 12])
    signs = xr.DataArray([1, 1, 1, -1, -1, -1], {"time": data.time})
    data = data.isel(time=0, drop=True) * signs
    lags, values = plot.autocorrelation(data, data)[0].get_data()
    assert lags.tolist() == [0, 1, 2]
    np.testing.assert_allclose(values, 1)


def test_lazy_data_are_read_in_part(ds, monkeypatch):
    read = set()

    def noting(block, block_id=None):
        read.add(block_id[1])
        return block

    lazy = ds.u10.chunk(time=1)
    lazy = lazy.copy(data=lazy.data.map_blocks(noting, meta=lazy.data))
    monkeypatch.setattr(pair, "MOST_READ", 20 * ds.u10.isel(time=0).size)
    monkeypatch.setattr(pair, "MOST_KEPT", 2000)
    with dask.config.set(scheduler="synchronous"):
        x, y = plot.qq(lazy, ds).get_data()
    np.testing.assert_array_equal(x, y)
    assert (len(read), min(read), max(read)) == (20, 0, 79)


def test_cross_validation(ds):
    result = ds.osg.cross_validate("ARP", modes=4, members=19, leave_out=[1, 2], seed=0)
    counts = result.rank_histogram.sel(field="v10").sum("left_out")
    np.testing.assert_allclose(
        plot.rank_histogram(result)[1].get_ydata()[::2], counts / counts.mean()
    )
    line = plot.coverage(result, ax=plt.figure().add_subplot())[0]
    np.testing.assert_allclose(line.get_ydata(), result.coverage_by_spread[0].mean("left_out"))
    assert line.axes.lines[-1].get_ydata()[0] == pytest.approx(0.9)


def test_choices_show_their_evidence(ds):
    modes = ds.osg.choose_modes("ARP", modes=[3, 6], seed=0)
    medians = [line.get_ydata()[0] for line in plot.choose_modes(modes)[1]["medians"]]
    np.testing.assert_allclose(
        medians, modes.i_uq.sel(field="v10").median(["latitude", "longitude"]), 1e-6
    )
    assert plt.gca().get_title() == f"recommended: {modes.recommended.item()} modes"
    order = ds.osg.choose_order("ARP", modes=3, max_order=2)
    partial, bic = plot.choose_order(order, ax=plt.figure().add_subplot())
    np.testing.assert_array_equal(bic.get_ydata(), order.bic)
    own = order.partial_autocorrelation.sel(lag=1).values.reshape(6, 6).diagonal()
    assert partial.get_ydata()[0] == pytest.approx(np.median(own))


def test_approximation_error_and_convergence(ds):
    error = ds.osg.approximation_error("ARP", modes=[3, 6])
    drawn = [line.get_ydata() for line in plot.approximation_error(error, field="v10")]
    np.testing.assert_array_equal(drawn, error.overall_rmse.sel(field="v10"))
    trace = ds.osg.convergence("ARP", modes=3, block=40)
    lines = {line.get_label(): line for line in plot.convergence(trace, ax=plt.figure().gca())}
    assert "g" not in lines
    np.testing.assert_array_equal(lines["Φ, lag 2"].get_ydata(), trace.phi.sel(lag=2))
    np.testing.assert_array_equal(lines["ω"].get_ydata(), trace.omega.max("field"))


def test_describe_shows_the_cycles_that_the_record_resolves(ds):
    result = ds.osg.describe()
    figure = plot.describe(result, field="v10")
    assert titles_of(figure)[4:] == ["(e) Daily cycle", "(f) Each member's spread"]
    bars = next(ax for ax in figure.axes if ax.get_xlabel() == "member").patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], result.member_spread[1])


def test_describe_gives_one_point_in_words(ds):
    result = ds.isel(latitude=0, longitude=0).osg.describe()
    figure = plot.describe(result)
    assert figure.get_suptitle().startswith(f"u10: mean {result['mean'][0].item():.3g} m s⁻¹, ")
    assert titles_of(figure)[0] == "(a) Daily cycle"


def test_describe_and_the_overview_give_one_spread(ds):
    point = ds.isel(latitude=0, longitude=0)
    spread = table_of(plot.overview(point, point))["spread*"][1]
    assert f", spread {float(spread):g} m" in plot.describe(point.osg.describe()).get_suptitle()


def test_describe_does_not_pass_off_the_papers_spread_as_the_overviews(ds):
    result = ds.osg.describe().drop_vars("rms_spread")
    assert titles_of(plot.describe(result))[1] == "(b) Mean spread, divisor R [m s⁻¹]"


def test_overview_gives_the_headline_numbers(emulated, ds, scores):
    figure = plot.overview(emulated, ds, yardstick=scores * 2, field="v10")
    own, table = scores.sel(field="v10"), table_of(figure)
    expected = [own.i_uq.median(), 1, 2 * own.i_uq.median()]
    np.testing.assert_allclose(np.array(table["I_uq"], float), expected, rtol=5e-3)
    assert shown_at(figure.axes[3].collections[0], 45, 21) == own.i_uq.sel(
        longitude=45, latitude=21
    )
    curvature = own.second_difference.sel(direction="zonal").median(["latitude", "longitude"])
    np.testing.assert_allclose(np.array(table["zonal curvature*"][:2], float), curvature, rtol=5e-3)
    assert legend_of(figure.axes[4]) == ["emulation", "yardstick"]
    assert_nothing_clipped(figure)


def test_overview_shows_that_long_means_are_too_certain():
    options = {"spacing": 6, "members": 30}
    fast, slow = (synthetic_ensemble(500, slow=s, **options) for s in (None, {np.inf: 0.1}))
    ax = plot.overview(fast, slow).axes[8]
    assert [t.get_text() for t in ax.get_xticklabels()][-2:] == ["1 month", "whole record"]
    points, area = (line.get_ydata() for line in ax.lines[:2])
    whole = (x.u10.mean("time").std("number") for x in (fast, slow))
    assert points[-1] == pytest.approx(np.median(np.divide(*whole)), rel=1e-3)
    band = ax.collections[0].get_paths()[0].vertices
    # The 5% and 95% points of the root of F(29, 29).
    np.testing.assert_allclose(
        np.unique(band[band[:, 0] == len(area) - 1, 1]), [0.733, 1.364], atol=1e-3
    )
    assert area[-1] < points[-1] < 0.5 < 0.9 < points[0]


def test_overview_maps_a_real_and_an_emulated_anomaly_on_one_scale(ds, scores):
    figure = plot.overview(3 * ds, ds, scores=scores[["spread"]])
    theirs, ours = (ax.collections[0] for ax in figure.axes[6:8])
    assert ours.get_clim() == theirs.get_clim()
    np.testing.assert_allclose(ours.get_array(), 3 * theirs.get_array(), atol=1e-4)
    members = ds.u10.sel(time=titles_of(figure)[6].split(" at ")[1]).sortby("latitude")
    anomalies = (members - members.mean("number")).values * (10 / 9) ** 0.5
    assert np.abs(anomalies - theirs.get_array()).max(axis=(1, 2)).min() < 1e-4
    assert "lack window_spread" in figure.axes[8].texts[0].get_text()


def test_check_draws_each_ratio_on_its_range_with_the_faults_on_top():
    result = xr.Dataset(
        {
            "ratio": ("statistic", [1.02, 0.5, np.inf, np.nan]),
            "low": ("statistic", [0.9, 0.8, 0.9, 1]),
            "high": ("statistic", [1.1, 1.3, 1.1, 1]),
            "verdict": ("statistic", ["ok", "too low", "too high", "ok"]),
            "advice": ("statistic", ["", "Widen.", "Narrow.", ""]),
        },
        {"statistic": ["fine", "cost in $ and $", "dry", "none"]},
    )
    figure = plot.check(result)
    figure.canvas.draw()
    ax = figure.axes[0]
    assert [t.get_text() for t in ax.get_yticklabels()][:3] == ["dry", r"cost in \$ and \$", "fine"]
    marks = {line.get_label(): line.get_xydata()[0].tolist() for line in ax.lines}
    assert [marks[v] for v in ("too high", "too low", "ok")] == [[10, 0], [0.5, 1], [1.02, 2]]
    assert ax.containers[0][1].get_bbox().intervalx == pytest.approx([0.8, 1.3])
    assert ax.get_title() == "2 faults in 4 statistics"
    with pytest.raises(InputError, match=r"the result of .osg.check\(\), with 'low' in it"):
        plot.check(result[["ratio"]])
    first, second = plt.subplots(2, sharex=True)[1]
    plot.check(result.isel(statistic=[1]), ax=first)
    plot.check(result.isel(statistic=[0]), ax=second)
    assert first.get_xlim()[0] < 0.5


def test_overview_of_two_members_shows_the_ratio_of_spreads(emulated, ds, scores):
    with pytest.warns(XosgWarning, match="in groups of 2"):
        figure = plot.overview(emulated.isel(number=slice(2)), ds, yardstick=scores[["i_wdt"]])
    assert titles_of(figure)[3] == "(d) Ratio of spreads (ideal 1)"
    assert "I_uq" not in table_of(figure)


def test_overview_of_one_constant_point_at_one_time(ds):
    data = 0 * ds.isel(time=[0], latitude=0, longitude=0)
    figure = plot.overview(data, data)
    assert "1 point, 1 step" in figure.get_suptitle()
    assert titles_of(figure)[3] == "(d) I_wds over time (ideal 0)"


def test_users_text_is_not_mathematics(ds):
    name = r"$\cost$"
    data = ds.u10.assign_attrs(units=r"$\per$").rename(name)
    figure = plot.overview(data, data)
    assert_nothing_clipped(figure)
    assert figure.get_suptitle().startswith(r"\$\cost\$: ")


def test_too_many_fields_are_thinned_with_a_warning(state):
    many = state.osg.parameters().isel(field=[0, 1] * 5).assign_coords(field=list("abcdefghij"))
    with pytest.warns(XosgWarning, match="Only 7 of the 10 fields"):
        assert len(plot.tukey(many)) == 7
    assert len(plot.tukey(many, field=list("abcdefghij"))) == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, s, r: plot.field_map(r), "Expected a DataArray; got a Dataset"),
        (lambda d, s, r: plot.field_map(r.spread), r"further dimensions \['source'\]"),
        (lambda d, s, r: plot.field_map(r.i_uq, field="t"), r"Choose from \['u10', 'v10'\]"),
        (lambda d, s, r: plot.basis(s.basis, mode=6), "Choose from 0 to 5"),
        (lambda d, s, r: plot.eigenvalues(d), "no coordinate 'eigenvalue'"),
        (lambda d, s, r: plot.tukey(s), r"result of .osg.parameters\(\)"),
        (lambda d, s, r: plot.var_matrix(s.osg.parameters().phi, lag=3), r"lags \[1, 2\]"),
        (lambda d, s, r: plot.var_matrix(r.i_uq), "Expected a dimension 'mode'"),
        (lambda d, s, r: plot.score_boxes(r, name="autocorrelation"), r"isel\(lag=0\)"),
        (lambda d, s, r: plot.score_boxes({}), "is empty"),
        (
            lambda d, s, r: plot.members(d, d, time="1999"),
            "is not among the steps at hand, which run from 2014",
        ),
        (lambda d, s, r: plot.members(d, d, point=(20, 120)), r"\(longitude, latitude\)"),
        (lambda d, s, r: plot.members(d, d, point="Riyadh"), r"\(longitude, latitude\)"),
        (lambda d, s, r: plot.autocorrelation(d, d, lags=0), "lags is a whole number"),
        (lambda d, s, r: plot.rank_histogram(r), "result of .osg.cross_validate"),
        (lambda d, s, r: plot.overview(d, d, scores=r.i_uq), "Expected a Dataset of scores"),
        (lambda d, s, r: plot.overview(d, d, scores=r[["i_rq"]]), "with 'spread' in it"),
    ],
)
def test_bad_input_is_explained(ds, state, scores, call, message):
    with pytest.raises(InputError, match=message):
        call(ds, state, scores)


@real
def test_overview_of_four_real_steps_of_many_fields():
    data = xosg.open_ensemble(DATA / "era5_members_new_cds.nc").load()
    figure = plot.overview(
        data.isel(number=slice(5)), data.isel(number=slice(5, None)), field="t_850"
    )
    fields = [text.get_text() for text in figure.axes[4].get_xticklabels()]
    assert (len(fields), fields[0]) == (6, "t_850")
    assert figure.axes[2].lines[0].get_xdata().tolist() == [0, 1, 2, 3]
    assert_nothing_clipped(figure)


@real
def test_a_reduced_gaussian_grid_is_covered():
    pytest.importorskip("cfgrib")
    array = xr.load_dataarray(DATA / "reduced_gaussian.grib", backend_kwargs={"indexpath": ""})
    mesh, point = plot.field_map(array), array[5000]
    assert not mesh.get_array().mask.any()
    assert shown_at(mesh, point.longitude.item(), point.latitude.item()) == point
