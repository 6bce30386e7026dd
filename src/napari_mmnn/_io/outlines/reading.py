"""Fiji's and QuPath's files as points, as outlined objects or as regions of one image."""

import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from napari_mmnn._areas.regions import Shape
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import tiles
from napari_mmnn._image.view import GRID_AXES, Box, Image
from napari_mmnn._io.notes import Warn, give_notes
from napari_mmnn._io.outlines.figures import BACKGROUND_NAMES, ClassNames, Figure, Role
from napari_mmnn._io.readers.stored import reading

if TYPE_CHECKING:
    from shapely import Geometry, LinearRing, Point

OUTLINE_SUFFIXES = (".roi", ".zip", ".geojson", ".json", ".geojson.gz", ".json.gz", ".xml")
FILL_TILE = (1, 1, 1024, 1024)
LARGEST_NUMBER = 2**31 - 1

# For each use of a file, the roles in the order of preference. The first that the file has is used.
CELLS: tuple[Role, ...] = ("cell", "detection", "outline")
FOR_COUNTING: Sequence[tuple[Role, ...]] = [CELLS]
FOR_TRAINING: Sequence[tuple[Role, ...]] = [CELLS, ("annotation",), ("spot", "tile")]
FOR_REGIONS: Sequence[tuple[Role, ...]] = [("annotation", "outline"), CELLS, ("spot", "tile")]


@dataclass(frozen=True)
class Outlines:
    """`ids` has the image's label axes. `classes` has a name, or "", for each id."""

    ids: SparseArray
    classes: dict[int, str]

    def by_class(self, names: ClassNames) -> SparseArray:
        """Class ids in place of the objects'. An outline with no class is of class 1."""
        numbers = np.array([0, *sorted(self.classes)])
        class_ids = names.ids([self.classes[number] or "1" for number in numbers[1:]])
        class_of_row = np.array([0, *class_ids])
        labels = SparseArray(self.ids.shape, np.int32)
        for box, values in self.ids.blocks():
            labels[box] = class_of_row[np.searchsorted(numbers, values)]
        return labels


def is_outline_path(path: str | PathLike[str]) -> bool:
    return Path(path).name.lower().endswith(OUTLINE_SUFFIXES)


def read_regions(path: str | PathLike[str], image: Image, *, warn: Warn = None) -> list[Shape]:
    """Each area, under its name, or else its class. QuPath's annotations go before its cells."""
    file = _File(Path(path), image, warn)
    figures = file.projected(file.required_areas(FOR_REGIONS))
    file.check_planes_exist(figures)
    on_planes = any(figure.t is not None or figure.z is not None for figure in figures)
    if on_planes and image.grid[:2] != (1, 1):
        file.note(f"Regions in {path} hold only for the plane that they were drawn on.")
    return [
        shape
        for index, figure in enumerate(figures, 1)
        for shape in _shapes(figure, figure.name or figure.class_name or f"region {index}", image)
    ]


def read_outlines(path: str | PathLike[str], image: Image, *, warn: Warn = None) -> Outlines:
    """Outlines to train on: an id for each area. QuPath's cells go before its annotations."""
    file = _File(Path(path), image, warn)
    figures = file.required_areas(FOR_TRAINING)
    return file.filled([figure for figure in figures if not _is_background(figure)])


def read_cells(path: str | PathLike[str], image: Image, *, warn: Warn = None) -> Outlines:
    """Outlines to count. There may be none, and QuPath's annotations, tiles and spots are none."""
    file = _File(Path(path), image, warn)
    figures = file.areas(FOR_COUNTING)
    cells = [figure for figure in figures if not _is_background(figure)]
    if len(cells) < len(figures):
        file.note(
            f"{len(figures) - len(cells):,} outline(s) in {path} are of the class Ignore or "
            "Background, and are not counted."
        )
    return file.filled(cells)


def read_marked_points(path: Path, image: Image, warn: Warn) -> tuple[np.ndarray, list[str]]:
    """The points in the image's label axes, and their classes' names, or "".

    A file with no points gives one inside each of its outlines.
    """
    import shapely

    file = _File(path, image, warn)
    marked = [figure for figure in file.figures if _parts(figure.geometry, "Point")]
    if marked:
        file.note_others(len(file.figures) - len(marked), "points")
    else:
        marked = file.required_areas(FOR_TRAINING)
        file.note(f"{path} has no points, so one is taken inside each outline.")
    file.check_planes_exist(marked)
    file.check_planes_stated(marked, "A point")
    rows = []
    names = []
    for figure in marked:
        places = shapely.get_coordinates(_parts(figure.geometry, "Point") or _middle(figure))
        rows += [(figure.t or 0, figure.z or 0, y, x) for x, y in places]
        names += [figure.class_name] * len(places)
    points = np.array(rows, float)
    grid = np.array(image.grid)
    # A click on the last pixel's far edge is still on the image.
    inside = ((points >= -0.5) & (points < grid - (0.5, 0.5, 0, 0))).all(axis=1)
    if not inside.all():
        y, x = points[np.argmin(inside), 2:]
        raise file.outside("A point", x, y)
    return image.from_grid(np.where(points >= grid - 0.5, grid - 1, points)), names


class _File:
    """The figures of one file, for one image. Whatever is left out gets a warning."""

    def __init__(self, path: Path, image: Image, warn: Warn) -> None:
        self.path = path
        self.image = image
        self._warn = warn
        self.figures = self._read()

    def _read(self) -> list[Figure]:
        from napari_mmnn._io.outlines import fiji, qupath

        path = self.path
        if not path.is_file():
            raise MmnnError(f"{path} does not exist: check the path.")
        readers = {".roi": fiji.read_rois, ".xml": fiji.read_markers, ".zip": fiji.read_rois}
        with reading(path):
            if path.stat().st_size == 0:
                self.note(f"{path} has 0 bytes: if it should hold anything, copy it again.")
                return []
            if path.suffix.lower() == ".zip":
                with zipfile.ZipFile(path) as archive:
                    if qupath.members(archive):
                        readers[".zip"] = qupath.read_features
            return readers.get(path.suffix.lower(), qupath.read_features)(path, self.image)

    def note(self, text: str) -> None:
        give_notes([text], self._warn)

    def note_others(self, count: int, used: str) -> None:
        if count:
            self.note(f"Only the {used} in {self.path} are used, not its {count} other figure(s).")

    def outside(self, what: str, x: float, y: float) -> MmnnError:
        return MmnnError(
            f"{what} in {self.path}, at x = {x:.0f} and y = {y:.0f}, is outside the image of "
            f"{self.image.size('X')} × {self.image.size('Y')} pixels: check that the file belongs "
            "to this image."
        )

    def required_areas(self, preferred: Sequence[tuple[Role, ...]]) -> list[Figure]:
        areas = self.areas(preferred)
        if not areas:
            raise MmnnError(f"{self.path} holds no points or outlines: save them in it first.")
        return areas

    def areas(self, preferred: Sequence[tuple[Role, ...]]) -> list[Figure]:
        """The figures that enclose something, and have the first roles that the file has."""
        outlines = [figure for figure in self.figures if _is_outline(figure.geometry)]
        if self.figures and not outlines:
            raise MmnnError(
                f"{self.path} has only points or lines, which enclose nothing: draw areas."
            )
        self.note_others(len(self.figures) - len(outlines), "areas")
        areas = [figure for figure in outlines if _encloses_area(figure.geometry)]
        if len(areas) < len(outlines):
            self.note(
                f"{len(outlines) - len(areas):,} outline(s) in {self.path} enclose no area, and "
                "are left out."
            )
        areas = _with_spots_marked(areas)
        present = {figure.role for figure in areas}
        roles = next((roles for roles in preferred if present.intersection(roles)), ())
        chosen = [figure for figure in areas if figure.role in roles]
        self._note_roles(chosen, [figure for figure in areas if figure.role not in roles])
        for figure in chosen:
            left, top, right, bottom = figure.geometry.bounds
            reaches_image = right > -1 and bottom > -1
            reaches_image &= left < self.image.size("X") and top < self.image.size("Y")
            if not (reaches_image and np.isfinite(figure.geometry.bounds).all()):
                raise self.outside("An outline", left, top)
        return chosen

    def _note_roles(self, chosen: list[Figure], left_out: list[Figure]) -> None:
        def listed(figures: list[Figure]) -> str:
            counts = Counter(figure.role for figure in figures)
            return " and ".join(f"{count:,} {role}(s)" for role, count in counts.items())

        if chosen and left_out:
            self.note(f"Of {self.path}, the {listed(chosen)} are used, not its {listed(left_out)}.")
        elif left_out:
            self.note(
                f"{self.path} has no cells or detections, only {listed(left_out)}, so the count "
                "is 0. To count those, export them from QuPath as ImageJ ROIs."
            )
        if with_nucleus := sum(figure.has_nucleus for figure in chosen):
            self.note(
                f"{with_nucleus:,} cell(s) in {self.path} also have the outline of a nucleus "
                "(nucleusGeometry), which is not used: each object is the whole cell. For nuclei, "
                "detect them in QuPath with a cell expansion of 0."
            )

    def projected(self, figures: list[Figure]) -> list[Figure]:
        """A region that was drawn on a stack also serves the stack's projection."""
        if self.image.size("Z") == 1 and (z := max(figure.z or 0 for figure in figures)):
            self.note(
                f"{self.path} has a region on slice {z + 1}, and the image has no slices: "
                "it is used as if the image were the stack's projection."
            )
            figures = [replace(figure, z=None) for figure in figures]
        if self.image.size("T") == 1 and (t := max(figure.t or 0 for figure in figures)):
            self.note(
                f"{self.path} has a region on frame {t + 1}, and the image has no frames: "
                "it is used as if the image were the movie's projection."
            )
            figures = [replace(figure, t=None) for figure in figures]
        return figures

    def check_planes_exist(self, figures: list[Figure]) -> None:
        frames, slices = self.image.grid[:2]
        for figure in figures:
            t = figure.t or 0
            z = figure.z or 0
            if not (0 <= t < frames and 0 <= z < slices):
                raise MmnnError(
                    f"{self.path} marks slice {z + 1} of frame {t + 1}, and the image has "
                    f"{slices} slice(s) and {frames} frame(s): check that the file belongs to "
                    "this image."
                )

    def check_planes_stated(self, figures: list[Figure], what: str) -> None:
        frames, slices = self.image.grid[:2]
        for figure in figures:
            if (figure.t is None and frames > 1) or (figure.z is None and slices > 1):
                raise MmnnError(
                    f"{what} in {self.path} is on no particular plane, and the image has axes "
                    f"{self.image.axes}: draw it on the stack itself, which saves its position."
                )

    def filled(self, figures: list[Figure]) -> Outlines:
        """The largest outline is drawn first, so that the smaller keeps pixels that two share."""
        self.check_planes_exist(figures)
        self.check_planes_stated(figures, "An outline")
        if len({figure.z for figure in figures if not figure.number}) > 1:
            self.note(
                f"Each outline in {self.path} is an object of its own: slices are not joined in 3D."
            )
        image = self.image
        numbers = _object_numbers(figures)
        ids = SparseArray(image.label_shape, np.int32)
        shared_pixels = 0
        for index in np.argsort([-figure.geometry.area for figure in figures], kind="stable"):
            for box, inside in _pixels(figures[index], image):
                place = tuple(box[GRID_AXES.index(axis)] for axis in image.label_axes)
                before = ids[place]
                if image.axes.index("X") < image.axes.index("Y"):
                    inside = inside.T
                inside = inside.reshape(before.shape)
                shared_pixels += int(((before > 0) & (before != numbers[index]) & inside).sum())
                ids[place] = np.where(inside, numbers[index], before)
        if shared_pixels:
            self.note(
                f"Outlines in {self.path} overlap by {shared_pixels:,} pixel(s). The smaller "
                "outline keeps them, so the larger has less area than in the other program, "
                "unless the setting 'inside' makes it the parent."
            )
        drawn = {number for _, values in ids.blocks() for number in np.unique(values).tolist()}
        if lost := len(set(numbers) - drawn):
            self.note(
                f"{lost:,} outline(s) in {self.path} are left out: they are wholly covered by "
                "others, or lie just outside the image."
            )
        classes = {
            number: figure.class_name
            for number, figure in zip(numbers, figures, strict=True)
            if number in drawn
        }
        return Outlines(ids, classes)


def _is_background(figure: Figure) -> bool:
    return figure.class_name.casefold() in BACKGROUND_NAMES


def _is_outline(geometry: "Geometry") -> bool:
    return geometry.geom_type.endswith("Polygon") or bool(_parts(geometry, "Polygon"))


def _encloses_area(geometry: "Geometry") -> bool:
    # The two halves of a figure of eight cancel in its area, but not in its hull's.
    return any(part.area != 0 or part.convex_hull.area > 0 for part in _parts(geometry, "Polygon"))


def _with_spots_marked(figures: list[Figure]) -> list[Figure]:
    """A detection inside one of QuPath's cells is a part of that cell, and no other cell."""
    import shapely

    cells = [figure for figure in figures if figure.role == "cell"]
    rows = [row for row, figure in enumerate(figures) if figure.role == "detection"]
    if not (cells and rows):
        return figures
    tree = shapely.STRtree([cell.geometry for cell in cells])
    middles = [figures[row].geometry.centroid for row in rows]
    marked = list(figures)
    for detection_index, cell_index in tree.query(middles, predicate="intersects").T:
        detection = figures[rows[detection_index]]
        cell = cells[cell_index]
        if (detection.t, detection.z) == (cell.t, cell.z):
            marked[rows[detection_index]] = replace(detection, role="spot")
    return marked


def _object_numbers(figures: list[Figure]) -> list[int]:
    """The file's own numbers if it has them, and otherwise from 1. An object's slices stay one.

    An outline that was added in the other program has no number, and a copy repeats one.
    """
    stated = [figure.number or 0 for figure in figures]
    places = [(figure.number, figure.t, figure.z) for figure in figures]
    if len(set(places)) == len(places) and all(0 < n <= LARGEST_NUMBER for n in stated):
        return stated
    new_numbers: dict[tuple[str, int], int] = {}
    seen = set()
    numbers = []
    for row, (number, place) in enumerate(zip(stated, places, strict=True)):
        key = ("number", number) if number and place not in seen else ("row", row)
        seen.add(place)
        numbers.append(new_numbers.setdefault(key, len(new_numbers) + 1))
    return numbers


def _parts(geometry: "Geometry", kind: Literal["Point", "Polygon"]) -> list["Geometry"]:
    if hasattr(geometry, "geoms"):
        return [part for member in geometry.geoms for part in _parts(member, kind)]
    return [geometry] if geometry.geom_type == kind and not geometry.is_empty else []


def _middle(figure: Figure) -> "Point":
    """The centroid of its largest part, unless that lies outside it."""
    largest = max(_parts(figure.geometry, "Polygon"), key=lambda part: part.area)
    return largest.centroid if largest.contains(largest.centroid) else largest.point_on_surface()


def _shapes(figure: Figure, name: str, image: Image) -> list[Shape]:
    def vertices(ring: "LinearRing") -> tuple[tuple[float, float], ...]:
        return tuple((y, x) for x, y in np.asarray(ring.coords)[:-1].tolist())

    t = figure.t if "T" in image.axes else None
    z = figure.z if "Z" in image.axes else None
    if figure.ellipse:
        left, top, right, bottom = figure.geometry.bounds
        corners = ((top, left), (top, right), (bottom, right), (bottom, left))
        return [Shape(name=name, kind="ellipse", vertices=corners, t=t, z=z)]
    return [
        Shape(
            name=name,
            vertices=vertices(polygon.exterior),
            holes=tuple(map(vertices, polygon.interiors)),
            t=t,
            z=z,
        )
        for polygon in _parts(figure.geometry, "Polygon")
    ]


def _pixels(figure: Figure, image: Image) -> Iterator[tuple[Box, np.ndarray]]:
    """Boxes, each with a (Y, X) mask of the pixels whose centres are inside the figure.

    An outline that is too small to hold a pixel's centre gets the pixel that it lies in.
    """
    has_pixels = False
    for shape in _shapes(figure, "outline", image):
        bounds = shape.bounds(image.grid)
        for box in tiles(bounds, FILL_TILE) if bounds else ():
            inside = shape.covers(*box[2:])
            has_pixels |= bool(inside.any())
            yield box, inside
    if not has_pixels:
        middle = _middle(figure)
        pixel = (figure.t or 0, figure.z or 0, round(middle.y), round(middle.x))
        if all(0 <= at < size for at, size in zip(pixel, image.grid, strict=True)):
            yield tuple(slice(at, at + 1) for at in pixel), np.ones((1, 1), bool)
