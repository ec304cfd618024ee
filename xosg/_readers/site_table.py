"""Reading sites from a CSV file, as people and spreadsheets save one."""

import codecs
import csv
import io
import os
import re
import unicodedata
from pathlib import Path

import numpy as np
import xarray as xr

from xosg._advice import Phrase
from xosg._runtime import warn
from xosg.errors import InputError

_UNITS = r"( ?(in )?(n|e|north|east|deg|degs|degrees?|decimal|dd|wgs ?84))*"
_HEADINGS = {
    "latitude": re.compile(rf"((site|station|decimal) ?)?(lats?|latitudes?){_UNITS}"),
    "longitude": re.compile(rf"((site|station|decimal) ?)?(lons?|long|lng|longitudes?){_UNITS}"),
}
_NAMING = ("name", "site", "station", "id", "label", "location", "farm")
_SUMMARIES = ("total", "totals", "sum", "grand total", "average", "mean")
_SIGNS = {"latitude": {"N": 1, "S": -1}, "longitude": {"E": 1, "W": -1}}
_NUMBER = r"\d+(?:\.\d*)?|\.\d+"
_ANGLE = re.compile(
    rf"([NSEW]?)([-+]?)((?:{_NUMBER})(?:E[-+]\d+)?)(?:[°º](?:({_NUMBER})['′](?:({_NUMBER})(?:\"|″|''))?)?)?"
    r"([NSEW]?)"
)
_LAYOUT = "The first row names the columns, as in name,latitude,longitude."

Row = tuple[int, list[str]]


def read_sites(path: str | os.PathLike[str]) -> xr.Dataset:
    """The latitude and longitude of each row along `site`, with its name if it has one."""
    try:
        text = _decoded(Path(path).expanduser().read_bytes(), str(path))
    except OSError as error:
        raise InputError(
            f"The file of sites {os.fspath(path)!r} cannot be read: {error.strerror}.",
            advice="Check the path."
            + Phrase(" Text is taken for a path: to choose dates, use time=.", ""),
        ) from error
    if "\0" in text:
        raise InputError(
            f"{path} is not a CSV file.",
            advice="Save the sites as CSV"
            + Phrase("; or, if it is a grid, open it and pass the Dataset.", "."),
        )
    heading, rows = _table(text, str(path))
    coords = {}
    for role, pattern in _HEADINGS.items():
        found = [i for i, word in enumerate(heading) if pattern.fullmatch(word)]
        if len(found) > 1:
            raise InputError(f"{path} has {len(found)} columns of {role}.", advice="Keep one.")
        degrees = [
            _degrees(cells[found[0]], role, f"Line {line} of {path}") for line, cells in rows
        ]
        coords[role] = ("site", np.array(degrees))
    if (column := _name_column(heading, rows)) is not None:
        labels = [cells[column] or f"line {line}" for line, cells in rows]
        coords["site"] = ("site", np.array(labels, object))
    return xr.Dataset(coords=coords)


def _decoded(raw: bytes, path: str) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        if b"\0" not in raw:
            warn(
                f"{path} is not UTF-8, and is read as Windows-1252.",
                advice="Check the sites' names.",
            )
        return raw.decode("cp1252", "replace")


def _word(cell: str) -> str:
    return " ".join(re.findall(r"[a-z0-9]+", cell.lower()))


def _table(text: str, path: str) -> tuple[list[str], list[Row]]:
    """The heading is the first row that names both positions, with whichever delimiter."""
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ").rstrip("\x1a")
    for delimiter in ",;\t| ":
        reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(
                f"{path} cannot be read as CSV: {error}.", advice="Check its quotes."
            ) from error
        for index, (_, cells) in enumerate(rows):
            heading = list(map(_word, cells))
            comment = delimiter == " " and cells[:1] == ["#"]
            if not comment and all(any(map(own.fullmatch, heading)) for own in _HEADINGS.values()):
                return heading, _body(rows[index + 1 :], heading, path)
    first = text.strip().partition("\n")[0].strip()[:80]
    raise InputError(
        f"{path} has no columns of latitude and longitude: it begins {first!r}.", advice=_LAYOUT
    )


def _body(rows: list[Row], heading: list[str], path: str) -> list[Row]:
    width = max(i for i, word in enumerate(heading) if word) + 1
    body = []
    for line, cells in rows:
        # A name may begin with #, but then the row has as many cells as the others.
        comment = (
            cells and cells[0].startswith("#") and (len(cells) < width or cells[0][1:2] in " ")
        )
        if not any(cells) or comment or list(map(_word, cells)) == heading:
            continue
        if any(cells[width:]):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells, and the heading {width}.",
                advice="Put names or decimals that hold a comma in quotes.",
            )
        body.append((line, cells + [""] * (len(heading) - len(cells))))
    if len(body) > 2 and _word(body[-1][1][0]) in _SUMMARIES:
        warn(f"Line {body.pop()[0]} of {path} is taken for a summary of the others, and left out.")
    if not body:
        raise InputError(f"{path} lists no sites.", advice=f"{_LAYOUT} Each further row is a site.")
    return body


def _degrees(cell: str, role: str, where: str) -> float:
    """From 24.5, 24,5, 24.5°N or 24°30'N."""
    plain = cell.upper().replace(" ", "").replace(",", ".").replace("\u2212", "-").lstrip("'")
    if found := _ANGLE.fullmatch(plain):
        leading, minus, *parts, trailing = found.groups()
        size = sum(float(part or 0) / 60**i for i, part in enumerate(parts))
        side = leading + trailing
        sign = (None if minus else _SIGNS[role].get(side)) if side else -1 if minus == "-" else 1
        if sign and size <= (90 if role == "latitude" else 360):
            return sign * size
    raise InputError(
        f"{where} has the {role} {cell!r}.", advice="Give degrees, such as 24.5 or -3.25."
    )


def _name_column(heading: list[str], rows: list[Row]) -> int | None:
    """The column that is headed as a name, or else the first that holds text."""
    others = [
        i
        for i, word in enumerate(heading)
        if not any(p.fullmatch(word) for p in _HEADINGS.values())
    ]
    headed = [i for usual in _NAMING for i in others if usual in heading[i].split()]
    texts = [i for i in others if all(re.search(r"[^\W\d]", cells[i]) for _, cells in rows)]
    return next(iter(headed + texts), None)
