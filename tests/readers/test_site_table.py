import numpy as np
import pytest

from xosg._readers.site_table import read_sites
from xosg.errors import InputError, XosgWarning

PLAIN = "name,lat,lon\nSão Tomé,24.5,-3.25\nNA,-1,50\n"


def read(tmp_path, content):
    path = tmp_path / "sites.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_sites(path)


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
        'name lat lon\n"São Tomé" 24.5  -3.25\nNA -1 50\n',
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
        ("name,lat,lon\na,124,2\n", "latitude '124'"),
        ("name,lat,lon\na,24E,2N\n", "latitude '24E'"),
        ("name,lat,lon\na,24,5,46,7\n", "Line 2 .* 5 cells"),
        ("lat,latitude,lon\n1,2,3\n", "2 columns of latitude"),
        (b"PK\x03\x04\x00\x00", "not a CSV file"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
