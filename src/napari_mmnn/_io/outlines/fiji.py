"""Fiji's ROI files, ROI sets and Cell Counter markers.

An area's vertices are counted from a pixel's corner, and points and lines from its centre.
"""

import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely
from roifile import ROI_OPTIONS, ROI_SUBTYPE, ROI_TYPE, ImagejRoi

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._io.outlines.figures import BACKGROUND_NAMES, Figure

AUTOMATIC_NAME = re.compile(r"(\d{4,6}-){1,2}\d{4,6}(-\d+)*|RoiSet")
LINES = (ROI_TYPE.LINE, ROI_TYPE.FREELINE, ROI_TYPE.POLYLINE, ROI_TYPE.ANGLE)
MOVE, LINE, CLOSE = 0, 1, 4
CURVE_STEPS = 32
# A plain ROI has 16-bit coordinates, and a composite one floats.
LARGEST_PLAIN = 2**15 - 1
MOST_ROI_BYTES = 2**28


def read_rois(path: Path, image: Image) -> list[Figure]:
    return [figure for roi in _rois(path) for figure in _figures(roi, image)]


def read_markers(path: Path, image: Image) -> list[Figure]:
    root = ElementTree.parse(path).getroot()
    if root.tag != "CellCounter_Marker_File":
        raise MmnnError(f"{path} is not from Fiji's Cell Counter: give its saved markers.")
    figures = []
    for kind in root.iter("Marker_Type"):
        name = re.sub(r"^Type (?=\d+$)", "", kind.findtext("Name") or kind.findtext("Type") or "")
        for marker in kind.iter("Marker"):
            x, y, position = (float(marker.findtext(f"Marker{axis}", "")) for axis in "XYZ")
            t, z = _plane_at(int(position), image)
            figures.append(Figure(shapely.Point(x, y), class_name=name.strip(), t=t, z=z))
    return figures


def write_rois(path: Path, figures: Iterable[Figure], image: Image) -> None:
    groups: dict[str, int] = {"": 0}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for figure in figures:
            roi = _outline(figure.geometry)
            t, z = figure.t or 0, figure.z or 0
            places = [
                f"-{a}{at + 1}" for a, at in (("t", t), ("z", z)) if image.size(a.upper()) > 1
            ]
            roi.name = f"object {figure.number}{''.join(places)}"
            roi.group = min(groups.setdefault(figure.class_name, len(groups)), 255)
            if places and (len(places) == 2 or _stack_channels(image) > 1):
                roi.t_position, roi.z_position = t + 1, z + 1
            elif places:
                roi.position = t + z + 1
            named = {"class": figure.class_name} if figure.class_name else {}
            about = {**figure.measurements, **named, "object": figure.number}
            roi.props = "".join(f"{_escaped(k)}: {_escaped(v)}\n" for k, v in about.items())
            archive.writestr(f"{roi.name}.roi", roi.tobytes())


def _escaped(value: object) -> str:
    """ImageJ reads a ROI's properties as Java's, which are ASCII with escapes."""
    units = np.frombuffer(str(value).encode("utf-16-le", "replace"), "<u2").tolist()
    plain = [chr(unit) if 32 <= unit < 127 else None for unit in units]
    return "".join(
        f"\\u{unit:04x}" if char is None else "\\" * (char in "\\ :=#!") + char
        for unit, char in zip(units, plain, strict=True)
    )


def _property(roi: ImagejRoi, key: str) -> str:
    found = re.search(rf"^{key}: *(.*)$", roi.props, re.MULTILINE)
    text = re.sub(
        r"\\(u[0-9a-fA-F]{4}|.)",
        lambda escape: chr(int(escape[1][1:], 16)) if len(escape[1]) > 1 else escape[1],
        found[1] if found else "",
    )
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def _outline(geometry: Any) -> ImagejRoi:
    rings = [
        shapely.get_coordinates(ring)[:-1] + 0.5
        for ring in shapely.get_rings(shapely.get_parts(geometry))
    ]
    left, top, right, bottom = (round(edge + 0.5) for edge in geometry.bounds)
    roi = ImagejRoi(version=228, left=left, top=top, right=right, bottom=bottom)
    if len(rings) == 1 and max(right, bottom, len(rings[0])) <= LARGEST_PLAIN:
        roi.roitype, roi.n_coordinates = ROI_TYPE.TRACED, len(rings[0])
        roi.integer_coordinates = (rings[0] - (left, top)).astype(np.int32)
        return roi
    path: list[Any] = []
    for ring in rings:
        moves = np.where(np.arange(len(ring)), LINE, MOVE)
        path += [np.column_stack([moves, ring]).ravel(), [CLOSE]]
    roi.roitype, roi.multi_coordinates = ROI_TYPE.RECT, np.concatenate(path, dtype=np.float32)
    roi.shape_roi_size = len(roi.multi_coordinates)
    return roi


def _rois(path: Path) -> Iterator[ImagejRoi]:
    if path.suffix.lower() != ".zip":
        yield ImagejRoi.frombytes(path.read_bytes())
        return
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = Path(member.filename)
            # macOS adds a hidden twin of each file to an archive.
            if name.suffix.lower() == ".roi" and not name.name.startswith("._"):
                if member.file_size > MOST_ROI_BYTES:
                    raise ValueError(f"{name} is larger than any ROI")
                roi = ImagejRoi.frombytes(archive.read(member))
                roi.name = name.stem  # as the ROI Manager does
                yield roi


def _figures(roi: ImagejRoi, image: Image) -> list[Figure]:
    name = "" if AUTOMATIC_NAME.fullmatch(roi.name) else roi.name.strip()
    stem = re.sub(r"(-\d+)+$", "", name)  # the ROI Manager numbers names that repeat
    group = f"group {roi.group}" if roi.group else ""
    stated = _property(roi, "class") or (stem if stem.casefold() in BACKGROUND_NAMES else group)
    number = _property(roi, "object")
    t, z = _plane(roi, image)
    figure = Figure(None, name, stated, t, z, int(number) if number.isdecimal() else None)
    if roi.roitype != ROI_TYPE.POINT:
        is_oval = roi.roitype == ROI_TYPE.OVAL
        return [replace(figure, geometry=_geometry(roi), ellipse=is_oval)]
    counted = roi.counters is not None and len(set(roi.counters.tolist())) > 1
    figures = []
    for index, place in enumerate(np.asarray(roi.coordinates(), float)):
        position = 0 if roi.counter_positions is None else int(roi.counter_positions[index])
        t, z = _plane_at(position, image) if position else (figure.t, figure.z)
        kind = f"counter {roi.counters[index]}" if counted else stated or stem  # type: ignore[index]
        figures.append(replace(figure, geometry=shapely.Point(place), class_name=kind, t=t, z=z))
    return figures


def _stack_channels(image: Image) -> int:
    """An RGB picture is one plane of a stack."""
    return 1 if image.axes.endswith("C") and image.dtype == np.uint8 else image.channel_count


def _plane(roi: ImagejRoi, image: Image) -> tuple[int | None, int | None]:
    if roi.t_position > 0 or roi.z_position > 0:
        t, z = (at - 1 if at > 0 else None for at in (roi.t_position, roi.z_position))
        # Fiji calls the frames of a movie slices unless it is told otherwise.
        return (z, t) if z and not t and image.size("Z") == 1 else (t, z)
    if roi.position > 0:
        return _plane_at(roi.position, image)
    # Older versions keep the plane only in the name.
    named = re.fullmatch(r"(\d{4,6})-\d{4,6}-\d{4,6}(-\d+)*", roi.name)
    return _plane_at(int(named[1]), image) if named else (None, None)


def _plane_at(position: int, image: Image) -> tuple[int | None, int | None]:
    """A stack's planes count from 1, through the channels, then the slices, then the frames."""
    if position < 1 or image.grid[:2] == (1, 1):
        return None, None
    return divmod((position - 1) // _stack_channels(image), image.size("Z"))


def _geometry(roi: ImagejRoi) -> Any:
    """Empty for what has no area: lines, text and pictures."""
    if roi.roitype in LINES or roi.subtype in (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.IMAGE):
        return shapely.LineString()
    if roi.multi_coordinates is not None:
        area = _even_odd(_rings(roi.multi_coordinates.astype(float)))
    elif roi.roitype in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        box = (roi.left, roi.top, roi.right, roi.bottom)  # ImageJ measures within whole pixels
        area = shapely.box(*box)
        if roi.roitype == ROI_TYPE.RECT and roi.rounded_rect_arc_size > 0:
            radius = 0.4999 * min(roi.rounded_rect_arc_size, box[2] - box[0], box[3] - box[1])
            area = area.buffer(-radius).buffer(radius)
    else:
        vertices = np.asarray(roi.coordinates(), float)
        if len(vertices) < 3:
            return shapely.LineString()
        area = shapely.Polygon(
            _spline(vertices) if roi.options & ROI_OPTIONS.SPLINE_FIT else vertices
        )
    return shapely.transform(area, lambda places: places - 0.5)


def _spline(knots: np.ndarray) -> np.ndarray:
    """The file has only the knots. ImageJ spaces them by the root of their distance."""
    from scipy.interpolate import CubicSpline

    knots = np.vstack([knots, knots[:1]])
    gaps = np.maximum(np.hypot(*np.diff(knots, axis=0).T) ** 0.5, 1e-3)
    along = np.concatenate([[0], np.cumsum(gaps)])
    curve = CubicSpline(along, knots, bc_type="periodic")
    return curve(np.linspace(0, along[-1], CURVE_STEPS * len(gaps), endpoint=False))


def _rings(path: np.ndarray) -> list[np.ndarray]:
    """Of a Java path, in which 2 and 3 start a Bézier curve through so many more points."""
    rings: list[list[np.ndarray]] = []
    at, along = 0, np.linspace(0, 1, CURVE_STEPS + 1)[1:, None]
    while at < len(path):
        step = int(path[at])
        count = (1, 1, 2, 3, 0)[step]
        points, at = path[at + 1 : at + 1 + 2 * count].reshape(count, 2), at + 1 + 2 * count
        if step == MOVE:
            rings.append([])
        if count > 1:
            curve = np.vstack([rings[-1][-1], points])[:, None]
            for _ in range(count):
                curve = curve[:-1] * (1 - along) + curve[1:] * along
            points = curve[0]
        rings[-1].extend(points)
    return [np.array(ring) for ring in rings if len(ring) > 2]


def _even_odd(rings: list[np.ndarray]) -> Any:
    """What an odd number of the rings enclose. By pairs, so that many holes take little time."""
    areas = [shapely.Polygon(ring) for ring in rings] or [shapely.Polygon()]
    areas = list(shapely.make_valid(areas, method="structure", keep_collapsed=False))
    while len(areas) > 1:
        half = len(areas) // 2
        paired = shapely.symmetric_difference(areas[:half], areas[half : 2 * half])
        areas = [*paired, *areas[2 * half :]]
    return areas[0]
