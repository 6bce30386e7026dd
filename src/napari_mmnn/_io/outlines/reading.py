"""Fiji's and QuPath's files as points, as outlined objects or as regions of one image."""

import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn._areas.regions import Shape
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import tiles
from napari_mmnn._image.view import GRID_AXES, Box, Image
from napari_mmnn._io.notes import Warn, give_notes
from napari_mmnn._io.outlines.figures import BACKGROUND_NAMES, ClassNames, Figure
from napari_mmnn._io.readers.stored import reading

OUTLINE_SUFFIXES = (".roi", ".zip", ".geojson", ".json", ".geojson.gz", ".json.gz", ".xml")
POINT, AREA = 0, 2
FILL_TILE = (1, 1, 1024, 1024)
LARGEST_NUMBER = 2**31 - 1


@dataclass(frozen=True)
class Outlines:
    """`ids` has the image's label axes. `classes` has a name, or "", for each id."""

    ids: SparseArray
    classes: dict[int, str]

    def by_class(self, names: ClassNames) -> SparseArray:
        """Class ids in place of the objects'. An outline with no class is of class 1."""
        numbers = np.array([0, *sorted(self.classes)])
        kinds = names.ids([self.classes[number] or "1" for number in numbers[1:]])
        table, classes = np.array([0, *kinds]), SparseArray(self.ids.shape, np.int32)
        for box, values in self.ids.blocks():
            classes[box] = table[np.searchsorted(numbers, values)]
        return classes


def is_outline_path(path: str | PathLike[str]) -> bool:
    return Path(path).name.lower().endswith(OUTLINE_SUFFIXES)


def read_regions(path: str | PathLike[str], image: Image, *, warn: Warn = None) -> list[Shape]:
    """Each area, under its name, or else its class. QuPath's cells yield to its annotations."""
    path = Path(path)
    figures = _areas(path, image, warn, detected=False)
    if image.grid[:2] != (1, 1) and any((f.t, f.z) != (None, None) for f in figures):
        give_notes([f"Regions in {path} hold only for the plane that they were drawn on."], warn)
    return [
        shape
        for index, figure in enumerate(figures, 1)
        for shape in _shapes(figure, figure.name or figure.class_name or f"region {index}", image)
    ]


def read_outlines(path: str | PathLike[str], image: Image, *, warn: Warn = None) -> Outlines:
    """An id for each area but the background's. QuPath's annotations yield to its cells."""
    path = Path(path)
    figures = _areas(path, image, warn, detected=True)
    figures = [f for f in figures if f.class_name.casefold() not in BACKGROUND_NAMES]
    for figure in figures:
        _require_plane(figure, image, path, "An outline")
    stated = [figure.number or 0 for figure in figures]
    planes = {(figure.number, figure.t, figure.z) for figure in figures}
    # An outline that was added or copied in the other program has no number of its own.
    if len(planes) == len(figures) and all(0 < number <= LARGEST_NUMBER for number in stated):
        numbers = stated
    else:
        numbers = _renumbered(figures)
    if len({figure.z for figure in figures if not figure.number}) > 1:
        note = f"Each outline in {path} is an object of its own: slices are not joined in 3D."
        give_notes([note], warn)
    ids, overlapping = SparseArray(image.label_shape, np.int32), False
    for index in np.argsort([-figure.geometry.area for figure in figures], kind="stable"):
        for box, inside in _filled(figures[index], image):
            place = tuple(box[GRID_AXES.index(axis)] for axis in image.label_axes)
            held = ids[place]
            inside = inside.T if image.axes.index("X") < image.axes.index("Y") else inside
            inside = inside.reshape(held.shape)
            overlapping |= bool(held[inside].any())
            ids[place] = np.where(inside, numbers[index], held)
    if overlapping:
        give_notes([f"Outlines in {path} overlap: the smaller keeps the shared pixels."], warn)
    return Outlines(ids, {k: f.class_name for k, f in zip(numbers, figures, strict=True)})


def read_marked_points(path: Path, image: Image, warn: Warn) -> tuple[np.ndarray, list[str]]:
    """The points in the image's label axes, and their classes' names, or "".

    A file with no points gives one inside each of its outlines.
    """
    import shapely

    figures = _read(path, image)
    marked = _of_dimension(figures, POINT)
    if marked:
        _tell_of_others(path, len(figures) - len(marked), "points", warn)
    else:
        marked = _areas(path, image, warn, detected=True, figures=figures)
        give_notes([f"{path} has no points, so one is taken inside each outline."], warn)
    rows, names = [], []
    for figure in marked:
        _require_plane(figure, image, path, "A point")
        places = shapely.get_coordinates(_parts(figure.geometry, POINT))
        if not len(places):
            places = shapely.get_coordinates(_middle(figure))
        rows += [(figure.t or 0, figure.z or 0, y, x) for x, y in places]
        names += [figure.class_name] * len(places)
    points, grid = np.array(rows, float), np.array(image.grid)
    # A click on the last pixel's far edge is still on the image.
    inside = ((points >= -0.5) & (points < grid - (0.5, 0.5, 0, 0))).all(axis=1)
    if not inside.all():
        y, x = points[np.argmin(inside), 2:]
        raise _outside(path, "A point", x, y, image)
    return image.from_grid(np.where(points >= grid - 0.5, grid - 1, points)), names


def _read(path: Path, image: Image) -> list[Figure]:
    from napari_mmnn._io.outlines import fiji, qupath

    if not path.is_file():
        raise MmnnError(f"{path} does not exist: check the path.")
    readers: dict[str, Callable[[Path, Image], list[Figure]]] = {
        ".roi": fiji.read_rois,
        ".xml": fiji.read_markers,
    }
    with reading(path):
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                readers[".zip"] = (
                    qupath.read_features if qupath.members(archive) else fiji.read_rois
                )
        figures = readers.get(path.suffix.lower(), qupath.read_features)(path, image)
    if not figures:
        raise MmnnError(f"{path} holds no points or outlines: save them in it first.")
    for figure in figures:
        if not (0 <= (figure.t or 0) < image.size("T") and 0 <= (figure.z or 0) < image.size("Z")):
            raise MmnnError(
                f"{path} marks slice {(figure.z or 0) + 1} of frame {(figure.t or 0) + 1}, and the "
                f"image has {image.size('Z')} slice(s) and {image.size('T')} frame(s): "
                "check that the file belongs to this image."
            )
    return figures


def _areas(
    path: Path, image: Image, warn: Warn, *, detected: bool, figures: list[Figure] | None = None
) -> list[Figure]:
    figures = figures or _read(path, image)
    areas = _of_dimension(figures, AREA)
    if not areas:
        raise MmnnError(f"{path} has only points or lines, which enclose nothing: draw areas.")
    _tell_of_others(path, len(figures) - len(areas), "areas", warn)
    chosen = [figure for figure in areas if figure.detected == detected] or areas
    if len(chosen) < len(areas):
        kind = "QuPath's detections" if detected else "QuPath's annotations"
        _tell_of_others(path, len(areas) - len(chosen), kind, warn)
    for figure in chosen:
        left, top, right, bottom = figure.geometry.bounds
        near = right > -1 and bottom > -1 and left < image.size("X") and top < image.size("Y")
        if not (near and np.isfinite(figure.geometry.bounds).all()):
            raise _outside(path, "An outline", left, top, image)
    return chosen


def _tell_of_others(path: Path, count: int, kind: str, warn: Warn) -> None:
    if count:
        give_notes([f"Only the {kind} in {path} are used, not its {count} other figure(s)."], warn)


def _outside(path: Path, what: str, x: float, y: float, image: Image) -> MmnnError:
    return MmnnError(
        f"{what} in {path}, at x = {x:.0f} and y = {y:.0f}, is outside the image of "
        f"{image.size('X')} × {image.size('Y')} pixels: check that the file belongs to this image."
    )


def _require_plane(figure: Figure, image: Image, path: Path, what: str) -> None:
    if (figure.t is None and image.size("T") > 1) or (figure.z is None and image.size("Z") > 1):
        raise MmnnError(
            f"{what} in {path} is on no particular plane, and the image has axes {image.axes}: "
            "draw it on the stack itself, so that its position is saved."
        )


def _renumbered(figures: list[Figure]) -> list[int]:
    """From 1. The slices of one object stay one."""
    numbers: dict[object, int] = {}
    seen, result = set(), []
    for index, figure in enumerate(figures):
        place = (figure.number, figure.t, figure.z)
        key = figure.number if figure.number and place not in seen else (index,)
        seen.add(place)
        result.append(numbers.setdefault(key, len(numbers) + 1))
    return result


def _parts(geometry: Any, dimension: int) -> list[Any]:
    if hasattr(geometry, "geoms"):
        return [part for member in geometry.geoms for part in _parts(member, dimension)]
    wanted = geometry.geom_type == ("Point" if dimension == POINT else "Polygon")
    return [geometry] if wanted and not geometry.is_empty else []


def _of_dimension(figures: list[Figure], dimension: int) -> list[Figure]:
    return [figure for figure in figures if _parts(figure.geometry, dimension)]


def _middle(figure: Figure) -> Any:
    largest = max(_parts(figure.geometry, AREA), key=lambda part: part.area)
    return largest.centroid if largest.contains(largest.centroid) else largest.point_on_surface()


def _shapes(figure: Figure, name: str, image: Image) -> list[Shape]:
    def ring(line: Any) -> Any:
        return np.asarray(line.coords)[:-1, 1::-1].tolist()

    t, z = (at if axis in image.axes else None for axis, at in (("T", figure.t), ("Z", figure.z)))
    if figure.ellipse:
        left, top, right, bottom = figure.geometry.bounds
        corners = ((top, left), (top, right), (bottom, right), (bottom, left))
        return [Shape(name=name, kind="ellipse", vertices=corners, t=t, z=z)]
    return [
        Shape(name=name, vertices=ring(p.exterior), holes=tuple(map(ring, p.interiors)), t=t, z=z)
        for p in _parts(figure.geometry, AREA)
    ]


def _filled(figure: Figure, image: Image) -> Iterator[tuple[Box, np.ndarray]]:
    for shape in _shapes(figure, "outline", image):
        bounds = shape.bounds(image.grid)
        for box in tiles(bounds, FILL_TILE) if bounds else ():
            yield box, shape.covers(*box[2:])
