"""Area boundaries from GeoJSON, GeoPackage, shapefiles or a GeoDataFrame."""

from __future__ import annotations

import io
import json
import os
import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._columns import require_columns
from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import InputError, listing
from pysae_bridge._frames import as_series
from pysae_bridge._labels import label_column
from pysae_bridge._unused import warn_unused
from pysae_bridge.files._extras import require
from pysae_bridge.files._options import ReadOptions
from pysae_bridge.files._read import file_errors
from pysae_bridge.files._text import as_utf8, tidy_text

_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".shp.zip", ".fgb", ".geoparquet")


@dataclass(frozen=True, eq=False)
class Shapes:
    """One label and one shapely geometry a feature; an area may consist of several features."""

    labels: pl.Series
    geometries: np.ndarray
    crs: Any

    @property
    def in_degrees(self) -> bool:
        return bool(self.crs and self.crs.is_geographic)


def holds_shapes(path: str) -> bool:
    """Whether a file has boundaries. A Parquet or zip file may hold either those or a plain table."""
    file = Path(path).expanduser()
    with suppress(OSError, zipfile.BadZipFile, pl.exceptions.PolarsError):  # Its reader will say why.
        if file.suffix.lower() == ".parquet" and file.is_file():
            return "geo" in pl.read_parquet_metadata(file)
        if file.suffix.lower() == ".zip":
            with zipfile.ZipFile(file) as archive:
                return any(name.lower().endswith(_SUFFIXES) for name in archive.namelist())
    return path.lower().endswith(_SUFFIXES)


def read_shapes(source: Any, domain: LabelColumns | None, layer: str | None = None) -> Shapes:
    """The polygons of a file or a GeoDataFrame, labelled by its column, or crossed columns, `domain`."""
    geopandas = require("geopandas", "maps")
    is_path = isinstance(source, str | os.PathLike)
    if layer is not None and not (is_path and Path(source).suffix.lower() not in (".parquet", ".geoparquet")):
        warn_unused("It chooses among the layers of a file such as a GeoPackage.", layer=layer)
    if is_path:
        table = _read_file(geopandas, source, layer)
    elif isinstance(source, geopandas.GeoDataFrame):
        table = source
    else:
        raise InputError(
            "shapes must be a GeoDataFrame, or the path of a GeoJSON file, a GeoPackage or a shapefile, but "
            f"is a {type(source).__name__}."
        )
    if not isinstance(table, geopandas.GeoDataFrame) or table.active_geometry_name is None or table.empty:
        raise InputError("The shapes hold no geometry. Give a file or a GeoDataFrame with area boundaries.")
    if table.index.name is not None and table.index.name not in table.columns:
        table = table.reset_index()
    names = [str(name) for name in table.columns if name != table.active_geometry_name]
    if domain is None:
        raise InputError(
            f"Set domain to the column of the shapes that labels the areas: {listing(names, 12)}."
        )
    crossing = Crossing.of(domain)
    require_columns(names, crossing.columns, "domain", "the table of shapes")
    parts = [as_series(table[name], name) for name in crossing.columns]
    if table is not source:  # As in a table that is read from a file.
        parts = [tidy_text(part).replace("", None) if part.dtype == pl.String else part for part in parts]
    labels = label_column(crossing.labelled(pl.DataFrame(parts)), crossing.column, table="the shapes")
    geometry = table.geometry
    polygonal = (
        geometry.geom_type.isin(["Polygon", "MultiPolygon", "GeometryCollection"]) & ~geometry.is_empty
    )
    if not polygonal.all():
        raise InputError(
            f"The shapes of the areas {listing(labels.filter(~polygonal.to_numpy()))} are empty, or are "
            "points or lines. Give polygons, or leave these rows out."
        )
    return Shapes(labels, np.asarray(geometry.values), table.crs)


def _read_file(geopandas: Any, path: str | os.PathLike[str], layer: str | None) -> Any:
    file = Path(path).expanduser()
    with file_errors(ReadOptions(os.fspath(path))):
        file.stat()  # This also keeps GDAL from fetching an address.
    shapely = require("shapely", "maps")
    try:
        if file.suffix.lower() in (".geojson", ".json") and layer is None:
            return _read_geojson(geopandas, file)
        if file.suffix.lower() in (".parquet", ".geoparquet"):
            return geopandas.read_parquet(file)
        layers = geopandas.list_layers(file).dropna(subset="geometry_type")["name"].tolist()
        if layer in layers or (layer is None and len(layers) <= 1):
            return geopandas.read_file(file, layer=layer or next(iter(layers), None))
    except (RuntimeError, ValueError, OSError, shapely.errors.ShapelyError) as error:
        cause = re.sub(r"'/vsimem/[^']*'", "it is", str(error)).partition(";")[0].rstrip(".")
        remedy = (
            "A shapefile needs its .dbf and .shx files beside it."
            if file.suffix.lower() == ".shp"
            else "Export it again, as GeoJSON in UTF-8 or as a GeoPackage."
        )
        raise InputError(f"Cannot read the shapes in '{os.fspath(path)}': {cause}. {remedy}") from error
    raise InputError(f"'{os.fspath(path)}' has the layers {listing(layers, 12)}. Choose one with layer=.")


def _read_geojson(geopandas: Any, file: Path) -> Any:
    """GeoJSON is UTF-8 by its standard, but an editor on Windows may have saved it otherwise."""
    try:
        text = as_utf8(file.read_bytes(), ReadOptions(name=file.name))
    except InputError as error:
        raise ValueError("it is not UTF-8, UTF-16 or Windows-1252 text") from error
    table = geopandas.read_file(io.BytesIO(text))
    # GDAL passes over a damaged feature without a word.
    if len(re.findall(rb'"geometry"\s*:', text)) > len(table):
        listed = len(json.loads(text).get("features", ()))
        if listed > len(table):
            raise ValueError(f"only {len(table)} of its {listed} features are valid")
    return table
