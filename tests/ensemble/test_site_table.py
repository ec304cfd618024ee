import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xosg._ensemble import site_table
from xosg.errors import InputError, XosgWarning

PLAIN = "name,lat,lon\nSão Tomé,24.5,-3.25\nNA,-1,50\n"


def read(tmp_path, content, **axes):
    path = tmp_path / "sites.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return site_table.read(path, axes)[0]


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16")),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t").replace("\n", "\t\r\n\r\n"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ",") + ";;\n",
        "# farms\n" + PLAIN.replace(",", " , ") + "# the end\n",
        ',"Longitude (°E)",MW,Site Name,LATITUDE\n0,"-3,25",5,São Tomé,24.5\n1,50,,NA,\u22121',
        "name,lat,lon\nSão Tomé,24°30'N,3.25 W\nNA,1°S,E50\n",
        "name,lat,lon\nSão Tomé,24 30 00 N,-3:15\nNA,1 00 S,50\n",
        'name lat lon\n"São Tomé" 24.5  -3.25\nNA -1 50\n',
        '# name lat lon\n"São Tomé" 24.5 -3.25\n# old 3 4\nNA -1 50\n',
        "Farms by latitude, longitude\n" + PLAIN.replace(",", ";"),
        "# columns: name, lat, lon\n" + PLAIN.replace("\n", "\n# by lat, lon\n"),
        PLAIN.replace("NA", "\ufeffname,lat,lon\nNA"),
        'name,lat,lon,備考\nSão Tomé,24.5,-3.25,"two\nlines, 3"\nNA,-1,50,x\n',
        "name,lat,lon,\nSão Tomé,24.5,-3.25,a note\nNA,-1,50,\n",
        "name,Lat (N/S),Longitude (°W)\nSão Tomé,24.5,3.25\nNA,-1,50E\n",
    ],
)
def test_a_table_is_read_however_it_was_saved(tmp_path, content):
    sites = read(tmp_path, content)
    assert sites.site.values.tolist() == ["São Tomé", "NA"]
    np.testing.assert_array_equal([sites.latitude, sites.longitude], [[24.5, -1], [-3.25, 50]])


@pytest.mark.parametrize(
    ("content", "message"),
    [(PLAIN.encode("cp1252"), "Windows-1252"), (PLAIN + "Total,23.5,46.75", "Line 4")],
)
def test_a_guess_is_reported(tmp_path, content, message):
    with pytest.warns(XosgWarning, match=message):
        assert read(tmp_path, content).site.values.tolist() == ["São Tomé", "NA"]


def test_a_site_that_may_be_commented_out_is_kept_and_reported(tmp_path):
    with pytest.warns(XosgWarning, match="Line 4 .* read as a site"):
        assert read(tmp_path, PLAIN + "# old,1,2").sizes == {"site": 3}


@pytest.mark.parametrize(
    "headings",
    [
        *("ylat,xlong", "Lat.,Long.", "decimalLatitude,decimalLongitude", "GPS_LAT_DD,GPS_LON_DD"),
        *("Breitengrad,Längengrad", "Latitud [°],Longitud [°]", "lat_wgs84,lng"),
    ],
)
def test_a_file_and_a_dataframe_know_the_same_headings(tmp_path, headings):
    rows = "8,0.1,24°30'N,-3.25\n7,0.2,-1,50\n"
    from_file = read(tmp_path, f"Long-term speed,lat error,{headings}\n{rows}")
    from_frame, axes = site_table.read(pd.read_csv(tmp_path / "sites.csv"), {})
    for found in (
        [from_file.latitude, from_file.longitude],
        [from_frame[n] for n in axes.values()],
    ):
        np.testing.assert_array_equal(found, [[24.5, -1], [-3.25, 50]])


def test_other_headings_are_named_as_the_refusal_says(tmp_path, state):
    with pytest.raises(InputError, match="axes={'lat'"):
        read(tmp_path, "Y,X,latitude\n42.5,1.5,0\n")
    expected = state.osg.emulate(1, at={"lat": 42.5, "lon": 1.5}, seed=0, time="2014-01-01").u10
    for at in (tmp_path / "sites.csv", pd.read_csv(tmp_path / "sites.csv")):
        drawn = state.osg.emulate(
            1, at=at, axes={"lat": "Y", "lon": "X"}, seed=0, time="2014-01-01"
        )
        np.testing.assert_allclose(drawn.u10[..., 0], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("headings", "rows", "expected"),
    [
        ("Country name,Site", "ES,a FR,b", "ab"),
        ("Site elevation,Station", "12,a 13,b", "ab"),
        ("id,Name of the wind farm", "1,a 2,b", "ab"),
        ("p_name,case_id", "x,1 x,2", "12"),
        ("name,id", ",1 ,2", "12"),
        ("Country,Town", "ES,a ES,b", "ab"),
        ("Country,Site elevation", "ES,1 ES,2", None),
    ],
)
def test_the_name_is_taken_from_the_right_column(tmp_path, headings, rows, expected):
    sites = read(tmp_path, f"lat,lon,{headings}" + "".join(f"\n1,2,{r}" for r in rows.split()))
    assert ("".join(sites.site.values) if "site" in sites.coords else None) == expected


@pytest.mark.filterwarnings("ignore:Line")
@given(
    st.lists(
        st.tuples(
            st.text('ab#é,;" 1', min_size=1).map(str.strip).filter(bool),
            st.floats(-90, 90),
            st.floats(-180, 360),
        ),
        min_size=1,
    ),
    st.sampled_from(",;\t|"),
)
def test_every_row_that_pandas_writes_is_read(tmp_path, rows, delimiter):
    text = pd.DataFrame(rows, columns=["name", "lat", "lon"]).to_csv(sep=delimiter, index=False)
    sites = read(tmp_path, text)
    assert (
        list(zip(*(sites[n].values for n in ("site", "latitude", "longitude")), strict=True))
        == rows
    )


def test_names_stay_as_written_and_may_be_absent(tmp_path):
    assert read(tmp_path, "id,lat,lon\n007,1,2\n#2,3,4").site.values.tolist() == ["007", "#2"]
    assert read(tmp_path, "lat,lon\n1,2\n").sizes == {"site": 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no columns of latitude"),
        ("a,24.5,46\n", "begins 'a,24.5,46'"),
        ("name,lat,lon\n", "lists no sites"),
        ("name,lat,lon\na,1,2\nb,,3\n", "Line 3 .* latitude ''"),
        ("name,lat,lon\na,2 4,2\n", "latitude '2 4'"),
        ("name,lat,lon\na,124,2\n", "latitude '124'"),
        ("name,lat,lon\na,24E,2N\n", "latitude '24E'"),
        ("name,lat,lon\na,24,5,46,7\n", "Line 2 .* 5 cells"),
        ("lat,latitude,lon\n1,2,3\n", "2 columns of latitude"),
        ("lat_deg,lat_min,lon\n1,30,3\n", r"\['lat_deg', 'lat_min'\]"),
        ("lat,lon W\n1,-3\n", "'-3', under 'lon W'. Head the column longitude"),
        ("lat (rad),lon (rad)\n0.1,0.2\n", "no columns of latitude"),
        ('name,lat,lon,note\na,1,2,"12 turbines\nb,3,4,x\n', "Line 2 .* opens a quote"),
        ('name,lat,lon,note\n\na,1,2,"big\nb,3,4,rotor 5"\nc,5,6,\n', "Line 3 .* opens a quote"),
        ('name,lat,lon\na,1,2\n# see,"below\nb,3,4\n', "Line 3 .* opens a quote"),
        ("a,1,2\nname,lat,lon\nz,3,4\n", "Line 1 .* before the heading"),
        ("name,lat,lon\n# 1,24.5,\nb,3,4\n", "Line 2 .* longitude ''"),
        (b"PK\x03\x04\x00\x00", "not a CSV file"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
