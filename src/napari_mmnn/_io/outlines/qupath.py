"""QuPath's GeoJSON, whose coordinates are pixels counted from the image's corner."""

import gzip
import json
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import shapely
from shapely.geometry import mapping, shape

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._io.outlines.figures import Figure

DETECTED = ("detection", "cell", "tile", "PathDetectionObject", "PathCellObject", "PathTileObject")
SUFFIXES = (".geojson", ".json")


def read_features(path: Path, image: Image) -> list[Figure]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            texts = [archive.read(name) for name in members(archive)]
    else:
        raw = path.read_bytes()
        texts = [gzip.decompress(raw) if path.suffix.lower() == ".gz" else raw]
    return [figure for text in texts for figure in _figures(_parsed(text, path), image, path)]


def _parsed(text: bytes, path: Path) -> Any:
    try:
        return json.loads(text)
    except UnicodeDecodeError:
        raise MmnnError(f"{path} is not in UTF-8, as GeoJSON must be: save it so.") from None
    except ValueError as error:
        raise MmnnError(f"{path} is not valid JSON ({error}): export it again.") from None


def members(archive: zipfile.ZipFile) -> list[str]:
    names = [name for name in archive.namelist() if not Path(name).name.startswith("._")]
    return [name for name in names if name.lower().endswith(SUFFIXES)]


def write_features(path: Path, figures: Iterable[Figure], image: Image) -> None:
    with path.open("w", encoding="ascii", newline="") as file:
        file.write('{"type":"FeatureCollection","features":[')
        for index, figure in enumerate(figures):
            text = json.dumps(_feature(figure), separators=(",", ":"), allow_nan=False)
            file.write(f"{',' * bool(index)}\n{text}")
        file.write("\n]}\n")


def _feature(figure: Figure) -> dict[str, Any]:
    from_corner = shapely.transform(figure.geometry, lambda places: places + 0.5)
    geometry = dict(mapping(shapely.orient_polygons(from_corner)))
    if figure.t or figure.z:
        geometry["plane"] = {"c": -1, "z": figure.z, "t": figure.t}
    about: dict[str, Any] = {"objectType": "detection"}
    if figure.class_name:
        about["classification"] = {"name": figure.class_name}
    about["measurements"] = {"object": figure.number, **figure.measurements}
    return {"type": "Feature", "geometry": geometry, "properties": about}


def _figures(node: Any, image: Image, path: Path) -> Iterator[Figure]:
    kind = node.get("type") if isinstance(node, dict) else None
    if isinstance(node, list) or kind == "FeatureCollection":
        for child in node["features"] if kind else node:
            yield from _figures(child, image, path)
        return
    if kind != "Feature" and not (kind and {"coordinates", "geometries"} & node.keys()):
        raise MmnnError(f"{path} is not GeoJSON: in QuPath, use File > Export objects as GeoJSON.")
    about = node.get("properties") or {}
    if geometry := node.get("geometry") if kind == "Feature" else node:
        role = about.get("objectType") or about.get("object_type") or str(node.get("id", ""))
        # QuPath leaves out the first plane. Other programs know of none.
        from_qupath = "objectType" in about or "object_type" in about or role.startswith("Path")
        plane = geometry.get("plane") or ({"t": 0, "z": 0} if from_qupath else {})
        t, z = (None if plane.get(axis) is None else int(plane[axis]) for axis in "tz")
        if z and not t and image.size("Z") == 1:  # a movie that was saved as slices
            t, z = z, t
        yield Figure(
            shapely.transform(shape(geometry), lambda places: places - 0.5),
            str(about.get("name") or "").strip(),
            _class_name(about.get("classification") or about.get("class") or ""),
            t,
            z,
            _number(about.get("measurements")),
            ellipse=bool(geometry.get("isEllipse")),
            detected=role in DETECTED,
        )
    yield from _figures(about.get("childObjects") or [], image, path)


def _class_name(stated: Any) -> str:
    if isinstance(stated, dict):
        stated = stated.get("name") or stated.get("names") or ""
    return ": ".join(map(str, stated)) if isinstance(stated, list) else str(stated).strip()


def _number(measurements: Any) -> int | None:
    value = measurements.get("object") if isinstance(measurements, dict) else None
    return int(value) if isinstance(value, int | float) and value >= 1 and value % 1 == 0 else None
