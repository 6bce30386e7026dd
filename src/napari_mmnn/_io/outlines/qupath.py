"""QuPath's GeoJSON, whose coordinates are pixels counted from the image's corner.

What is written follows QuPath's reader (`QuPathTypeAdapters` and `ROITypeAdapters`, from 0.4):

- A classification needs a colour, or the whole import fails.
- A class's name must not hold a colon, which separates a class from its subclasses.
- Rings are closed, and a `plane` has all of `c`, `z` and `t`.
- Measurements are a map of names to numbers.
"""

import colorsys
import gzip
import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import mapping, shape

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._io.outlines.figures import Figure, Role, plane_in

Json = dict[str, Any]

SUFFIXES = (".geojson", ".json")
# The names that start with a capital are those of QuPath 0.2, which kept them in "id".
ROLES: dict[str, Role] = {
    "cell": "cell",
    "PathCellObject": "cell",
    "detection": "detection",
    "PathDetectionObject": "detection",
    "spot": "spot",
    "tile": "tile",
    "PathTileObject": "tile",
    "annotation": "annotation",
    "PathAnnotationObject": "annotation",
    "tmaCore": "annotation",
    "tma_core": "annotation",
    "TMACoreObject": "annotation",
}
# QuPath's subcellular detection makes plain detections, with classes that start like this.
SPOT_CLASSES = ("Subcellular spot", "Subcellular cluster")


def read_features(path: Path, image: Image) -> list[Figure]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            texts = [archive.read(name) for name in members(archive)]
    elif path.suffix.lower() == ".gz":
        texts = [gzip.decompress(path.read_bytes())]
    else:
        texts = [path.read_bytes()]
    return [figure for text in texts for figure in _figures(_parsed(text, path), image, path)]


def members(archive: zipfile.ZipFile) -> list[str]:
    """The GeoJSON files of an archive, without the hidden twins that macOS adds."""
    names = [name for name in archive.namelist() if not Path(name).name.startswith("._")]
    return [name for name in names if name.lower().endswith(SUFFIXES)]


def _parsed(text: bytes, path: Path) -> object:
    try:
        return json.loads(text)
    except UnicodeDecodeError:
        raise MmnnError(f"{path} is not in UTF-8, as GeoJSON must be: save it so.") from None
    except ValueError as error:
        raise MmnnError(f"{path} is not valid JSON ({error}): export it again.") from None


def _figures(node: object, image: Image, path: Path) -> Iterator[Figure]:
    """Those of a list, a collection, a feature with its children, or a bare geometry."""
    fields: Json = node if isinstance(node, dict) else {}
    kind = fields.get("type")
    children = []
    if isinstance(node, list):
        children = node
    elif kind == "FeatureCollection":
        children = fields["features"] or []
    elif kind == "GeometryCollection":
        children = fields["geometries"]
    elif kind == "Feature":
        children = (fields.get("properties") or {}).get("childObjects") or []
        if fields.get("geometry"):  # the root of a hierarchy has none
            yield _figure(fields, image)
    elif kind and "coordinates" in fields:
        yield _figure({"geometry": fields}, image)
    elif "root" in fields:
        children = [fields["root"]]
    else:
        raise MmnnError(f"{path} is not GeoJSON: in QuPath, use File > Export objects as GeoJSON.")
    for child in children:
        yield from _figures(child, image, path)


def _figure(feature: Json, image: Image) -> Figure:
    geometry = feature["geometry"]
    properties = feature.get("properties") or {}
    class_name = _class_name(properties.get("classification") or properties.get("class") or "")
    stated_role = properties.get("objectType") or properties.get("object_type") or feature.get("id")
    role = ROLES.get(str(stated_role), "outline")
    if role == "detection" and class_name.startswith(SPOT_CLASSES):
        role = "spot"
    # QuPath leaves out the plane if it is the first. Other programs know of no planes.
    plane = geometry.get("plane") or ({} if role == "outline" else {"t": 0, "z": 0})
    t, z = (None if plane.get(axis) is None else int(plane[axis]) for axis in "tz")
    t, z = plane_in(image, t, z)
    return Figure(
        shapely.transform(_geometry(geometry), lambda places: places - 0.5),
        name=str(properties.get("name") or "").strip(),
        class_name=class_name,
        t=t,
        z=z,
        number=_object_number(properties.get("measurements")),
        ellipse=bool(geometry.get("isEllipse")),
        role=role,
        has_nucleus=bool(feature.get("nucleusGeometry")),
    )


def _geometry(geometry: Json) -> shapely.Geometry:
    match geometry["type"]:
        case "Polygon":
            return _polygon(geometry["coordinates"])
        case "MultiPolygon":
            return shapely.MultiPolygon([_polygon(rings) for rings in geometry["coordinates"]])
        case "GeometryCollection":
            return shapely.GeometryCollection([_geometry(part) for part in geometry["geometries"]])
    return shape(geometry)


def _polygon(rings: list[list[list[float]]]) -> shapely.Polygon:
    """The first ring is the outline, and the others are holes.

    Tracing programs write a ring of one or two vertices for a speck. It encloses nothing, and
    must not make the rest of the file unreadable.
    """
    vertices = [np.array(ring or np.empty((0, 2)), float)[:, :2] for ring in rings]
    if not vertices or len(vertices[0]) < 3:
        return shapely.Polygon()
    return shapely.Polygon(vertices[0], [hole for hole in vertices[1:] if len(hole) >= 3])


def _class_name(stated: object) -> str:
    if isinstance(stated, dict):
        stated = stated.get("name") or stated.get("names") or ""
    if isinstance(stated, list):
        return ": ".join(map(str, stated))
    return str(stated).strip()


def _object_number(measurements: object) -> int | None:
    """The number that `write_features` gave. Before 0.4, QuPath saved measurements as a list."""
    if isinstance(measurements, list):
        pairs = [pair for pair in measurements if isinstance(pair, dict)]
        measurements = {pair.get("name"): pair.get("value") for pair in pairs}
    value = measurements.get("object") if isinstance(measurements, dict) else None
    if isinstance(value, int | float) and value >= 1 and value % 1 == 0:
        return int(value)
    return None


def write_features(path: Path, figures: Iterable[Figure], image: Image) -> None:
    """One feature is in memory at a time."""
    with path.open("w", encoding="ascii", newline="") as file:
        file.write('{"type":"FeatureCollection","features":[')
        separator = "\n"
        for figure in figures:
            text = json.dumps(_feature(figure), separators=(",", ":"), allow_nan=False)
            file.write(separator + text)
            separator = ",\n"
        file.write("\n]}\n")


def _feature(figure: Figure) -> Json:
    from_corner = shapely.transform(figure.geometry, lambda places: places + 0.5)
    geometry = dict(mapping(shapely.orient_polygons(from_corner)))
    if figure.t or figure.z:
        geometry["plane"] = {"c": -1, "z": figure.z or 0, "t": figure.t or 0}
    properties: Json = {"objectType": "detection"}
    if classification := _classification(figure.class_name):
        properties["classification"] = classification
    properties["measurements"] = {"object": figure.number, **figure.measurements}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _classification(class_name: str) -> Json | None:
    """The colour follows from the name, so that a class looks the same in every file."""
    names = [" ".join(part.split()) for part in class_name.split(":") if part.strip()]
    if not names:
        return None
    hue = zlib.crc32(class_name.encode("utf-8", "replace")) / 2**32
    colour = [round(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.8, 0.9)]
    if len(names) == 1:
        return {"name": names[0], "color": colour}
    return {"names": names, "color": colour}
