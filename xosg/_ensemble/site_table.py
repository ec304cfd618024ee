"""Tables of sites, one a row: a DataFrame, or a CSV file as people and spreadsheets save one.

Both find their columns with `_columns` and read their cells with `_degrees`. Each row of a file
after its heading is a site or an error, unless it is empty, a comment or the heading again.
"""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xosg._advice import Phrase, axis, option
from xosg._coords.grids import POSITION_AXES
from xosg._ensemble.axes import NAMES, Axes
from xosg._runtime import warn
from xosg.errors import InputError

_AT = option("at")
_ROLES = {"lat": "latitude", "lon": "longitude"}
_HEADINGS = {
    "lat": re.compile(r"\b([xy]?lats?|latitud\w*|breite(ngrad)?)\b"),
    "lon": re.compile(r"\b([xy]?(lons?|long|lng)|longitud\w*|la?e?nge(ngrad)?)\b"),
}
_OTHER_THAN_DEGREES = re.compile(
    r"\b(err(or)?|uncertainty|precision|accuracy|std|source|index|rad(ians?)?|k?m|name|term)\b"
)
_SIDES = {"lat": ("north", "south"), "lon": ("east", "west")}
# A heading of only these words is a name's. The earlier word wins.
_NAMING = ("name", "site", "station", "id", "label", "location", "farm", "turbine", "code")
_BESIDE_NAMING = {"wind", "park", "plant", "project", "of", "the", "long", "short", "no", "number"}
_SUMMARIES = ("total", "totals", "sum", "grand total", "average", "mean")
_NUMBER = r"\d+(?:\.\d*)?|\.\d+"
_ANGLE = re.compile(
    rf"([NSEW]?)([-+]?)((?:{_NUMBER})(?:E[-+]\d+)?)"
    rf"(?:[°º](?:({_NUMBER})['′](?:({_NUMBER})(?:\"|″|''))?)?)?([NSEW]?)"
)
_SPACED = re.compile(r"(?<![\d.])(\d+)[ :]([0-5]\d(?:\.\d+)?)(?:[ :]([0-5]\d(?:\.\d+)?))?(?!\d)")
_LAYOUT = "The first row names the columns, as in name,latitude,longitude."

Cells = Sequence[str] | np.ndarray
Row = tuple[int, list[str]]  # its first line in the file, and its cells


def read(table: pd.DataFrame | str | os.PathLike[str], axes: Axes) -> tuple[xr.Dataset, Axes]:
    """The sites as coordinates, and the axes with the names that the positions have there."""
    if isinstance(table, pd.DataFrame):
        return _from_frame(table, axes)
    return _from_file(os.fspath(table), axes), {**axes, **_ROLES}


def _words(heading: str) -> str:
    plain = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))
    return " ".join(re.findall(r"[a-z]+", plain.encode("ascii", "ignore").decode().lower()))


def _candidates(headings: Sequence[str], role: str, axes: Axes) -> list[int]:
    """By `axes`, by a usual name, or else by a word, as in "GPS Latitude (°N)"."""
    if axes.get(role) in headings:
        return [i for i, heading in enumerate(headings) if heading == axes[role]]
    usual = [i for i, heading in enumerate(headings) if heading.lower() in NAMES[role]]
    return usual or [
        i
        for i, words in enumerate(map(_words, headings))
        if [own for own in _ROLES if _HEADINGS[own].search(words)] == [role]
        and not _OTHER_THAN_DEGREES.search(words)
    ]


def _columns(
    headings: Sequence[str], cells: Sequence[Cells], axes: Axes, what: str
) -> dict[str, int]:
    """The column of each position that has one."""
    found = {role: own for role in _ROLES if (own := _candidates(headings, role, axes))}
    for role, own in found.items():
        if not all(np.array_equal(cells[own[0]], cells[i]) for i in own[1:]):
            named = [headings[i] for i in own]
            choice = ", or say which with " + axis(role, named[0]) if len({*named}) > 1 else ""
            raise InputError(
                f"{what} has {len(own)} columns of {_ROLES[role]}, {named}.",
                advice="Keep one, which holds the whole angle" + choice + ".",
            )
    return {role: own[0] for role, own in found.items()}


def _angle(cell: object, role: str, side: str = "") -> float | None:
    """From 24.5, 24,5, 24.5°N, 24°30'N or 24 30 00 N. The `side` is for a cell that names none."""
    spaced = _SPACED.sub(lambda m: f"{m[1]}°{m[2]}'{m[3] or 0}''", str(cell).replace(",", "."))
    if re.search(r"[\d.]\s+[\d.]", spaced):
        return None
    plain = "".join(spaced.upper().split()).replace("\u2212", "-")
    if not (found := _ANGLE.fullmatch(plain.lstrip("'"))):
        return None
    leading, minus, *parts, trailing = found.groups()
    size = sum(float(part or 0) / 60**i for i, part in enumerate(parts))
    signs = {"": 1, "+": 1, "-": -1} | dict(
        zip("NS" if role == "lat" else "EW", (1, -1), strict=True)
    )
    sign = signs.get(minus + (leading + trailing or side))
    return sign * size if sign and size <= (90 if role == "lat" else 360) else None


def _degrees(heading: str, cells: Cells, role: str, places: Sequence[str]) -> np.ndarray:
    """Under a heading such as "Longitude (°W)", plain numbers are negative."""
    words = _words(heading).split()
    positive, negative = (side in words or side[0] in words for side in _SIDES[role])
    side = _SIDES[role][1][0].upper() if negative and not positive else ""
    if not side and isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu":
        return cells
    angles = [_angle(cell, role, side) for cell in cells]
    if None in angles:
        row = angles.index(None)
        raise InputError(
            f"{places[row]} has the {_ROLES[role]} {str(cells[row])!r}, under {heading!r}.",
            advice=f"Head the column {_ROLES[role]}, and make degrees {_SIDES[role][1]} negative."
            if side
            else "Give degrees, such as 24.5 or -3.25; or delete the row, if it is no site.",
        )
    return np.array(angles)


def _from_frame(table: pd.DataFrame, axes: Axes) -> tuple[xr.Dataset, Axes]:
    """Its index and its other columns label the sites. A GeoDataFrame's points are positions."""
    if hasattr(table, "geometry") and hasattr(table, "to_crs"):
        points = (table.to_crs(4326) if table.crs else table).geometry
        if not (points.geom_type == "Point").all():
            raise InputError(
                _AT + " takes points.", advice="For an area, use " + option("region") + "."
            )
        table = pd.DataFrame(table.drop(columns=points.name)).assign(lat=points.y, lon=points.x)
        axes = {"lat": "lat", "lon": "lon", **axes}
    dim, index = str(table.index.name or "site"), table.index
    headings, cells = [*map(str, table)], [np.asarray(column) for _, column in table.items()]
    if not (isinstance(index, pd.RangeIndex | pd.MultiIndex) or dim in headings):
        headings, cells = [dim, *headings], [np.asarray(index), *cells]
    places, found = [f"Row {label!r} of " + _AT for label in index], {}
    for role, i in _columns(headings, cells, axes, _AT).items():
        cells[i] = _degrees(headings[i], cells[i], role, places)
        kept = headings[i] == axes.get(role) or headings[i].lower() in NAMES[role]
        found[role] = headings[i] = headings[i] if kept else _ROLES[role]
    # A site's number, or the year in which it was built, is no member and no time.
    others = {*NAMES["member"], *NAMES["time"]}
    coords = {
        name: (dim, own)
        for name, own in zip(headings, cells, strict=True)
        if name == dim
        or name.lower() == "time"
        or not (name.lower() in others or own.dtype.kind in "Mm")
    }
    return xr.Dataset(coords=coords), {**axes, **found}


def _from_file(path: str, axes: Axes) -> xr.Dataset:
    """The latitude and longitude of each row along `site`, with its name if it has one."""
    text = _text(path)
    tables = [table for delimiter in ",;\t| " if (table := _table(text, delimiter, axes, path))]
    if not tables:
        first = text.strip().partition("\n")[0].strip()[:80]
        raise InputError(
            f"{path} has no columns of latitude and longitude: it begins {first!r}.",
            advice=f"{_LAYOUT} If degrees have other headings, name them with "
            + POSITION_AXES
            + ".",
        )
    table = max(tables, key=lambda own: sum(own.is_site(cells) for _, cells in own.rows))
    lines, rows = zip(*table.body(path), strict=True)
    headings, cells = table.headings, list(zip(*rows, strict=True))
    places = [f"Line {line} of {path}" for line in lines]
    coords = {
        _ROLES[role]: ("site", _degrees(headings[i], cells[i], role, places))
        for role, i in _columns(headings, cells, axes, path).items()
    }
    positions = {i for role in _ROLES for i in _candidates(headings, role, axes)}
    others = [(_words(own), cells[i]) for i, own in enumerate(headings) if i not in positions]
    if names := _names(others):
        labels = [name or f"line {line}" for name, line in zip(names, lines, strict=True)]
        coords["site"] = ("site", np.array(labels, object))
    return xr.Dataset(coords=coords)


def _text(path: str) -> str:
    try:
        raw = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(
            f"The file of sites {path!r} cannot be read: {error.strerror}.",
            advice="Check the path."
            + Phrase(" Text is taken for a path: to choose dates, use time=.", ""),
        ) from error
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16", "replace").encode()
    if b"\0" in raw:
        raise InputError(
            f"{path} is not a CSV file.",
            advice="Save the sites as CSV"
            + Phrase("; or, if it is a grid, open it and pass the Dataset.", "."),
        )
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        warn(f"{path} is not UTF-8, and is read as Windows-1252.", advice="Check the sites' names.")
        text = raw.decode("cp1252", "replace")
    return (
        unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
    )


class _Table:
    """A file's rows, split at one delimiter, of which that at `start` is the heading."""

    def __init__(self, rows: list[Row], start: int, delimiter: str, axes: Axes) -> None:
        self.rows, self.start, self.delimiter = rows, start, delimiter
        self.headings = _uncommented(rows[start][1], delimiter)
        self.commented = rows[start][1][0].startswith("#")
        self.columns = {role: _candidates(self.headings, role, axes)[0] for role in _ROLES}

    def angles(self, cells: list[str]) -> list[bool]:
        return [i < len(cells) and _angle(cells[i], r) is not None for r, i in self.columns.items()]

    def is_site(self, cells: list[str]) -> bool:
        return all(self.angles(cells))

    def is_comment(self, cells: list[str]) -> bool:
        """A name may begin with # too, but then the row has a position."""
        marked = (cells[0] == "#" and self.delimiter == " ") or 0 in self.columns.values()
        return cells[0].startswith("#") and (marked or not any(self.angles(cells)))

    def body(self, path: str) -> list[Row]:
        body, width = [], len(self.headings)
        for index, (line, cells) in enumerate(self.rows):
            where = f"Line {line} of {path}"
            swallowed = (text for cell in cells for text in cell.split("\n")[1:])
            if any(
                self.is_site([c.strip('" ') for c in t.split(self.delimiter)]) for t in swallowed
            ):
                raise InputError(
                    f"{where} opens a quote, which takes in sites on the lines below.",
                    advice="Close it on that line, or remove it.",
                )
            if self.is_comment(cells) or _uncommented(cells, self.delimiter) == self.headings:
                continue
            if index < self.start:
                if self.is_site(cells):
                    raise InputError(
                        f"{where} looks like a site, but comes before the heading.",
                        advice="Move the heading to the top, or delete that line.",
                    )
                continue
            if any(cells[width:]):
                raise InputError(
                    f"{where} has {len(cells)} cells, and the heading {width}.",
                    advice="Head every column, and quote names or decimals that hold a comma.",
                )
            if re.match(r"# *[^\d ]", cells[0]):
                warn(
                    f"{where} begins with #, and is read as a site.",
                    advice="If it is none, delete it.",
                )
            body.append((line, (cells + [""] * width)[:width]))
        if len(body) > 2 and body[-1][1][0].lower().rstrip(":") in _SUMMARIES:
            warn(
                f"Line {body.pop()[0]} of {path} is taken for a summary, and left out.",
                advice="If it is a site, give it another name.",
            )
        if not body:
            raise InputError(
                f"{path} lists no sites.", advice=f"{_LAYOUT} Each further row is a site."
            )
        return body


def _uncommented(cells: list[str], delimiter: str) -> list[str]:
    """numpy.savetxt puts a # before the heading."""
    first = cells[0].removeprefix("#").strip()
    return [first, *cells[1:]] if first or delimiter != " " else cells[1:]


def _table(text: str, delimiter: str, axes: Axes, path: str) -> _Table | None:
    """The heading is the last row above the sites to name both positions: a title may too."""
    reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {path} cannot be read as CSV: {error}.", advice="Check its quotes."
        ) from error
    table = None
    for index, (_, cells) in enumerate(rows):
        if table and any(table.angles(cells)) and not table.is_comment(cells):
            break
        headed = all(_candidates(_uncommented(cells, delimiter), role, axes) for role in _ROLES)
        if headed and (table is None or table.commented or not cells[0].startswith("#")):
            table = _Table(rows, index, delimiter, axes)
    return table


def _names(columns: Sequence[tuple[str, Sequence[str]]]) -> Sequence[str] | None:
    """The column headed as a name, or else an identifier or text that tells the sites apart."""
    ranked = []
    for heading, cells in columns:
        words = heading.split()
        rank = min((i for i, word in enumerate(_NAMING) if word in words), default=None)
        distinct = len(set(cells)) == len(cells)
        if rank is not None and any(cells) and set(words) <= {*_NAMING, *_BESIDE_NAMING}:
            ranked.append(((0, rank), cells))
        elif distinct and rank is not None and words[-1] in _NAMING and any(cells):
            ranked.append(((1, rank), cells))
        elif distinct and all(re.search(r"[^\W\d]", cell) for cell in cells):
            ranked.append(((2, 0), cells))
    return min(ranked, key=lambda pair: pair[0])[1] if ranked else None
