"""Outlines from GIS files and objects, in whatever coordinate system they come."""

import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import shapely

from xosg._advice import Phrase, in_python
from xosg._runtime import require, warn
from xosg.errors import InputError

# The first bytes of a shapefile, a zip, a GeoPackage and FlatGeobuf.
_GIS_MAGIC = (b"\0\0\x27\x0a", b"PK\x03\x04", b"SQLite format 3", b"fgb")
_ENDINGS = ("json", ".shp", ".zip", ".gpkg", ".fgb")
# GeoJSON should be UTF-8, but desktop programs write names in their own code page.
_CODE_PAGES = ("cp1252", "cp932", "gb18030", "cp950", "latin-1")
_NAME_COLUMNS = ("acronym", "abbrev", "abbreviation", "name", "names", "region", "label", "id")


@dataclass(frozen=True)
class Features:
    title: str
    shapes: list[shapely.Geometry]
    properties: list[dict[str, object]]
    crs: object = None  # as pyproj takes it, or None for longitude and latitude

    @property
    def names(self) -> list[str]:
        """From the first column that names each feature differently, or else by number."""
        columns = {str(key).lower(): key for row in self.properties for key in row}
        likely = [name for name in _NAME_COLUMNS if name in columns]
        for column in [*likely[:-1], *(name for name in columns if "name" in name), *likely[-1:]]:
            values = [row.get(columns[column]) for row in self.properties]
            names = [str(v).strip().replace("/", "-").replace("\\", "-") for v in values]
            usable = all(
                isinstance(v, str | int) and n[:1].isalnum()
                for v, n in zip(values, names, strict=True)
            )
            if usable and len({*names}) == len(names):
                return names
        return [f"region_{number}" for number in range(len(self.shapes))]


def features_of(source: object) -> Features | None:
    """From a file, GeoJSON, or an object that describes itself as GeoJSON. Otherwise None."""
    if isinstance(source, str | os.PathLike):
        text = os.fspath(source)
        if text.lstrip().startswith("{"):
            return _from_geojson(_parsed(text, text), "GeoJSON")
        path = Path(os.path.expanduser(text))
        if os.path.isdir(path) and len(shapefiles := [*path.glob("*.shp")]) == 1:
            return _from_file(shapefiles[0])
        return _from_file(path) if text.lower().endswith(_ENDINGS) or os.path.isfile(path) else None
    if isinstance(source, shapely.Geometry):
        return Features(
            source.geom_type.lower(), [source], [{}], int(shapely.get_srid(source)) or None
        )
    if isinstance(source, Mapping):
        return _from_geojson(source, "GeoJSON")
    if hasattr(source, "__geo_interface__"):
        found = _from_geojson(source.__geo_interface__, type(source).__name__)
        return replace(found, crs=getattr(source, "crs", None) or found.crs)
    return None


def _parsed(content: str | bytes, origin: str) -> Any:
    failure: ValueError | None = None
    for code_page in (None, *_CODE_PAGES):
        try:
            # Given bytes, json finds which Unicode encoding it is, and any byte-order mark.
            legacy = code_page and isinstance(content, bytes) and content.decode(code_page)
            return json.loads(legacy or content)
        except ValueError as error:
            failure = error
    raise InputError(
        f"The region {origin[:80]!r} could not be read as GeoJSON: {failure}.",
        advice="Give GeoJSON, a shapefile, a zipped shapefile or a GeoPackage.",
    )


def _from_geojson(document: Mapping[str, Any], title: str) -> Features:
    try:
        items = document["features"] if document["type"] == "FeatureCollection" else [document]
        items = [item if item["type"] == "Feature" else {"geometry": item} for item in items]
        items = [item for item in items if item["geometry"]]
        shapes = [shapely.geometry.shape(item["geometry"]) for item in items]
        # Before 2016 GeoJSON could name another system, and GDAL still writes it so.
        stated = (document.get("crs") or {}).get("properties", {})
        crs = stated.get("name", stated.get("code", stated or None))
    except (KeyError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"The region is not valid GeoJSON ({error!r}).",
            advice="Give a geometry, a Feature or a FeatureCollection"
            + Phrase("; for several named regions, call .osg.fit_mosaic.", "."),
        ) from error
    properties = [_identifier(item) | (item.get("properties") or {}) for item in items]
    plain = str(crs).endswith(("CRS84", ":4326"))
    return Features(title, shapes, properties, None if plain else crs)


def _identifier(item: Mapping[str, Any]) -> dict[str, object]:
    """A feature's own id, as from the index of a GeoDataFrame, unless it only counts."""
    return {} if str(item.get("id", 0)).isdigit() else {"id": item["id"]}


def _from_file(path: Path) -> Features:
    try:
        with path.open("rb") as file:
            head = file.read(16)
            content = None if head.startswith(_GIS_MAGIC) else head + file.read()
    except OSError as error:
        raise InputError(
            f"The region {str(path)!r} could not be read: {error}.",
            advice="Give the path of a file that you can read.",
        ) from error
    if content is not None:
        return _from_geojson(_parsed(content, str(path)), path.stem)
    geopandas = require("geopandas", "geo", f"Reading the region {path.name}")
    try:
        source = _shapefile_in(path) if head.startswith(b"PK") else path.absolute()
        layers = geopandas.list_layers(source).dropna()["name"].tolist()
        if len(layers) > 1:
            raise InputError(
                f"{path} has the layers {layers}.",
                advice=in_python(
                    f"Pass one: geopandas.read_file(path, layer={layers[0]!r}).", "to_file"
                ),
            )
        frame = geopandas.read_file(source, layer=layers[0])
    except InputError:
        raise
    except Exception as error:  # GDAL's readers have errors of their own
        raise InputError(
            f"The region {str(path)!r} could not be read ({error}).",
            advice="A shapefile needs its .shx, .dbf and .prj files beside it.",
        ) from error
    if frame.crs is None:
        warn(
            f"{path} names no coordinate system, so it is taken for degrees of longitude and "
            "latitude.",
            advice=in_python("Otherwise pass geopandas.read_file(path).set_crs(...).", "to_file"),
        )
    frame = frame[frame.geometry.notna()]
    rows = frame.drop(columns=frame.geometry.name).to_dict("index").values()
    return Features(path.stem, list(frame.geometry), list(rows), frame.crs)


def _shapefile_in(path: Path) -> str:
    """GDAL's name for the one shapefile or GeoPackage in a zip, in whichever folder."""
    with zipfile.ZipFile(path) as archive:
        found = [
            name
            for name in archive.namelist()
            if name.lower().endswith((".shp", ".gpkg")) and not Path(name).name.startswith(".")
        ]
    if len(found) != 1:
        raise InputError(
            f"{path} holds the shapefiles {found}.", advice="Unzip it, and give one shapefile."
        )
    return f"/vsizip/{{{path.absolute()}}}/{found[0]}"
