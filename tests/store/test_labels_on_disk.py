"""Whatever is fitted comes back from both stores, with the labels that it had."""

import datetime
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from storage_cases import FEW_ARRAYS, small

import xosg
from xosg._coords import cf
from xosg.errors import InputError, StateError

GRID = small(8)[["u10"]]
STATIONS = GRID.stack(site=["latitude", "longitude"]).reset_index("site").isel(site=[0, 4, 9])
ACCENTED = unicodedata.normalize("NFD", "vélocité")

texts = st.text(st.characters() | st.sampled_from("\0 \udcf8\u0301"), max_size=3)
missing = st.sampled_from([None, np.nan, pd.NA])
scalars = [texts, st.binary(max_size=3), st.integers(), st.floats(), st.booleans(), st.dates()]
typed = st.sampled_from(
    ["?", "u1", ">i4", "u8", "f2", "f4", "g", "c8", "S2", "U2", "M8[s]", "m8[h]"]
)
labels = st.one_of(
    *(
        st.lists(kind, min_size=3, max_size=3).map(lambda own: np.array(own, object))
        for kind in (*(kind | missing for kind in scalars), st.one_of(scalars))
    ),
    typed.map(np.arange(3).astype),
    st.lists(st.binary(max_size=3), min_size=3, max_size=3).map(np.array),
)
attributes = st.one_of(*scalars, missing, st.lists(st.integers(0, 9)), st.lists(texts, max_size=2))
units = st.sampled_from(["days", "years since planting", "days since 2000-01-01", b"\xb0C"]) | texts


@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@given(
    name=st.sampled_from([ACCENTED, "a b", "風"]) | texts,
    values=st.lists(labels, min_size=8, max_size=8),
    attrs=st.lists(attributes, min_size=8, max_size=8),
    unit=units,
    dtype=st.sampled_from(["f2", ">f4", "g", "i2"]),
)
@example(
    name=ACCENTED,
    values=[
        *(np.array(own, object) for own in ([None, "a", np.nan], [1, 2, 3], [1, None, 2.5])),
        *(np.array(own, object) for own in ([1, "a\0\0", "\udcf8"], [True, False, True])),
        np.array(["Tromsø".encode("latin-1"), b"a", b""]),
        np.arange(3).astype("m8[h]"),
    ],
    attrs=[None, True, {"a": 1}, b"\xb0", [], ["a"], [[1, 2]], 2**70, datetime.date(2000, 1, 1)],
    unit="years since planting",
    dtype="g",
)
def test_a_fit_refuses_it_or_it_survives_both_stores(
    tmp_path_factory, name, values, attrs, unit, dtype
):
    attrs = {f"note_{i}": value for i, value in enumerate(attrs)}
    coords = {f"{name}{i}": ("site", own) for i, own in enumerate(values)}
    coords |= {"site": values[0], "age": ("site", [1, 2, 3], {"units": unit})}
    coords["crs"] = (), 0, attrs | {"grid_mapping_name": "latitude_longitude"}
    variable = (9 * STATIONS.u10).astype(dtype).assign_attrs(long_name=attrs["note_0"], units=unit)
    data = variable.assign_attrs(grid_mapping="crs").assign_coords(coords).to_dataset(name=name)
    try:
        state = data.rename(site=f"{name}site").osg.fit(**FEW_ARRAYS, order=0)
    except InputError as error:
        assert "cannot hold the names" in str(error)  # noqa: PT017
        return
    drawn = state.osg.emulate(1, seed=0)
    assert "note_0" in drawn.crs.attrs
    for ending in ("nc", "zarr"):
        state.assign_attrs(attrs).osg.save(
            path := tmp_path_factory.mktemp("any") / f"state.{ending}"
        )
        with xosg.open_state(path) as opened:
            xr.testing.assert_equal(opened.osg.emulate(1, seed=0), drawn)


@settings(max_examples=200)
@given(labels)
def test_reading_leaves_stored_labels_as_they_are(values):
    once = cf.storable(values)
    assert once.dtype.kind != "O" or all(isinstance(label, str) for label in once)
    np.testing.assert_array_equal(cf.storable(once), once, strict=True)


def test_latin_1_is_read_as_such():
    names = np.array(["Tromsø".encode("latin-1"), "Bodø".encode(), b"Oslo\0junk"])
    assert cf.storable(names).tolist() == ["Tromsø", "Bodø", "Oslo"]


@pytest.mark.parametrize("name", [".zattrs", "a\\b", "a/b", "u10_mean", "site_label"])
def test_a_name_that_cannot_be_stored_is_refused_before_the_work(name):
    data = STATIONS.assign_coords({"site": ["a", "b", "c"], name: ("site", [1, 2, 3])})
    with pytest.raises(InputError, match="cannot hold the names.*Rename them"):
        data.osg.fit(modes=2)


@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_names_that_netcdf_bars_come_back(tmp_path, ending):
    data = STATIONS.assign_coords({"height ": ("site", [1, 2, 3]), "a\tb": ("site", [4, 5, 6])})
    state = data[["u10"]].rename(u10="%cover", site="<site>").osg.fit(**FEW_ARRAYS)
    state.osg.save(path := tmp_path / f"state.{ending}")
    with xosg.open_state(path) as opened:
        xr.testing.assert_equal(opened.osg.emulate(1, seed=0), state.osg.emulate(1, seed=0))


def test_a_variable_in_days_stays_a_number(tmp_path):
    data = STATIONS.u10.assign_attrs(units="days").assign_coords(expver="0005").rename("frost")
    with pytest.warns(xosg.errors.ProvisionalDataWarning):
        state = data.osg.fit(modes=2)
    state.osg.save(tmp_path / "state.nc")
    with xosg.open_state(tmp_path / "state.nc") as opened:
        xr.testing.assert_allclose(opened.osg.emulate(1, seed=0), state.osg.emulate(1, seed=0))
        assert opened.load().frost_mean.dtype.kind == "f"


def test_a_mosaic_keeps_accented_names(tmp_path):
    boxes = {ACCENTED: xosg.Region.box(0, 1.2, 40, 42), "b": xosg.Region.box(1.8, 3, 40, 42)}
    tree = GRID.rename(latitude=ACCENTED).osg.fit_mosaic(boxes, modes=2)
    for _ in range(2):
        tree.osg.save(tmp_path / "state.nc")
    with xosg.open_state(tmp_path / "state.nc") as opened:
        xr.testing.assert_equal(opened.osg.emulate(1, seed=0), tree.osg.emulate(1, seed=0))
    assert len([*tmp_path.iterdir()]) == 1


def test_a_state_that_an_earlier_release_could_not_open_again_opens():
    with xosg.open_state(Path(__file__).parents[1] / "fixtures" / "labels_format2.nc") as state:
        drawn = state.osg.emulate(1, seed=0)
        np.testing.assert_allclose(drawn[ACCENTED].values.ravel()[:4], state.drawn, atol=1e-4)
        assert drawn.farm.values.tolist() == ["", "a", ""]
        assert (drawn.code.values.tolist(), drawn.age.values.tolist()) == ([7, 8, 9], [1, 2, 3])
    for name, values in {"farm": ["", "b", ""], "code": [7, 8, 10]}.items():
        with xr.open_dataset(
            Path(__file__).parents[1] / "fixtures" / "labels_format2.nc",
            decode_times={"age": False},
        ) as plain:
            plain.osg.summary()
            with pytest.raises(StateError, match=f"values of {name}"):
                plain.assign_coords({name: ("site", values)}).osg.summary()
