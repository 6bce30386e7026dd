"""Fiji's ROI files, ROI sets and Cell Counter markers.

An area's vertices are counted from a pixel's corner, and points and lines from its centre.
"""

import re
import struct
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import shapely
from roifile import ROI_OPTIONS, ROI_SUBTYPE, ROI_TYPE, ImagejRoi

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._io.outlines.figures import BACKGROUND_NAMES, Figure, plane_in

Plane = tuple[int | None, int | None]
"""(t, z), counted from 0. None where the file does not say."""

AUTOMATIC_NAME = re.compile(r"(\d{4,6}-){1,2}\d{4,6}(-\d+)*|RoiSet")
LINES = (ROI_TYPE.LINE, ROI_TYPE.FREELINE, ROI_TYPE.POLYLINE, ROI_TYPE.ANGLE)
# A composite ROI is a Java path: a list of steps, each followed by its points.
MOVE_TO = 0
LINE_TO = 1
CLOSE = 4
POINTS_OF_STEP = (1, 1, 2, 3, 0)  # steps 2 and 3 are Bézier curves
CURVE_STEPS = 32  # straight lines that stand in for one piece of a curve
LARGEST_PLAIN = 2**15 - 1  # a plain ROI has 16-bit coordinates, and a composite one floats
LARGEST_GROUP = 255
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


def _rois(path: Path) -> Iterator[ImagejRoi]:
    if path.suffix.lower() != ".zip":
        yield _decoded(path.read_bytes())
        return
    with zipfile.ZipFile(path) as archive:
        files = [member for member in archive.infolist() if not member.is_dir()]
        # macOS adds a hidden twin of each file to an archive.
        files = [member for member in files if not Path(member.filename).name.startswith(".")]
        rois = [member for member in files if member.filename.lower().endswith(".roi")]
        if files and not rois:
            raise MmnnError(
                f"{path} holds files, but no ROIs and no GeoJSON: give a RoiSet.zip from Fiji's "
                "ROI Manager."
            )
        for member in rois:
            if member.file_size > MOST_ROI_BYTES:
                raise ValueError(f"{member.filename} is larger than any ROI")
            roi = _decoded(archive.read(member))
            roi.name = Path(member.filename).stem  # as the ROI Manager does
            yield roi


def _decoded(data: bytes) -> ImagejRoi:
    """roifile before 2026.1.20 cuts off the end of a ROI's properties, so they are read here."""
    roi = ImagejRoi.frombytes(data)
    (second_header,) = struct.unpack_from(">i", data, 60)
    if 0 < second_header <= len(data) - 48:
        start, characters = struct.unpack_from(">ii", data, second_header + 40)
        if start > 0 and characters > 0:
            roi.props = data[start : start + 2 * characters].decode("utf-16-be", "replace")
    return roi


def _figures(roi: ImagejRoi, image: Image) -> list[Figure]:
    """One for an area, and one for each point of a multi-point ROI."""
    name = "" if AUTOMATIC_NAME.fullmatch(roi.name) else roi.name.strip()
    stem = re.sub(r"(-\d+)+$", "", name)  # the ROI Manager numbers names that repeat
    class_name = _property(roi, "class")
    if not class_name and stem.casefold() in BACKGROUND_NAMES:
        class_name = stem
    if not class_name and roi.group:
        class_name = f"group {roi.group}"
    number = _property(roi, "object")
    t, z = _plane(roi, image)
    figure = Figure(
        shapely.Point(),
        name=name,
        class_name=class_name,
        t=t,
        z=z,
        number=int(number) if number.isdecimal() else None,
    )
    if roi.roitype == ROI_TYPE.POINT:
        return _points(roi, replace(figure, class_name=class_name or stem), image)
    return [replace(figure, geometry=_area(roi), ellipse=roi.roitype == ROI_TYPE.OVAL)]


def _points(roi: ImagejRoi, common: Figure, image: Image) -> list[Figure]:
    """Each point may have its own plane, and its own counter, which is then its class."""
    counters = [] if roi.counters is None else roi.counters.tolist()
    has_several_counters = len(set(counters)) > 1
    figures = []
    for index, place in enumerate(np.asarray(roi.coordinates(), float)):
        figure = replace(common, geometry=shapely.Point(place))
        if roi.counter_positions is not None and roi.counter_positions[index]:
            t, z = _plane_at(int(roi.counter_positions[index]), image)
            figure = replace(figure, t=t, z=z)
        if has_several_counters:
            figure = replace(figure, class_name=f"counter {counters[index]}")
        figures.append(figure)
    return figures


def _property(roi: ImagejRoi, key: str) -> str:
    """The reverse of `_escaped`."""

    def character(escape: re.Match[str]) -> str:
        return chr(int(escape[1][1:], 16)) if len(escape[1]) > 1 else escape[1]

    line = re.search(rf"^{key}: *(.*?)\r?$", roi.props, re.MULTILINE)
    text = re.sub(r"\\(u[0-9a-fA-F]{4}|.)", character, line[1] if line else "")
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def _stack_channels(image: Image) -> int:
    """An RGB picture is one plane of a stack."""
    return 1 if image.axes.endswith("C") and image.dtype == np.uint8 else image.channel_count


def _plane(roi: ImagejRoi, image: Image) -> Plane:
    if roi.t_position > 0 or roi.z_position > 0:
        t, z = (at - 1 if at > 0 else None for at in (roi.t_position, roi.z_position))
        return plane_in(image, t, z)
    if roi.position > 0:
        return _plane_at(roi.position, image)
    # Older versions keep the plane only in the name.
    named = re.fullmatch(r"(\d{4,6})-\d{4,6}-\d{4,6}(-\d+)*", roi.name)
    return _plane_at(int(named[1]), image) if named else (None, None)


def _plane_at(position: int, image: Image) -> Plane:
    """A stack's planes count from 1, through the channels, then the slices, then the frames."""
    if position < 1 or image.grid[:2] == (1, 1):
        return None, None
    return divmod((position - 1) // _stack_channels(image), image.size("Z"))


def _area(roi: ImagejRoi) -> shapely.Geometry:
    """An empty line for what is no area: lines, text and pictures."""
    if roi.roitype in LINES or roi.subtype in (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.IMAGE):
        return shapely.LineString()
    if roi.multi_coordinates is not None:
        area = _even_odd(_rings(roi.multi_coordinates.astype(float)))
    elif roi.roitype == ROI_TYPE.RECT and roi.rounded_rect_arc_size > 0:
        area = _rounded_rectangle(roi)
    elif roi.roitype in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        # ImageJ measures these within whole pixels.
        return shapely.box(roi.left - 0.5, roi.top - 0.5, roi.right - 0.5, roi.bottom - 0.5)
    else:
        vertices = np.asarray(roi.coordinates(), float)
        if len(vertices) < 3:
            return shapely.Polygon()
        is_spline = roi.options & ROI_OPTIONS.SPLINE_FIT
        area = shapely.Polygon(_spline(vertices) if is_spline else vertices)
    shift = _tie_break(shapely.get_coordinates(area)) - 0.5
    return shapely.transform(area, lambda places: places + shift)


def _tie_break(vertices: np.ndarray) -> np.ndarray:
    """An (x, y) shift that puts a pixel whose centre lies on an edge where ImageJ has it.

    ImageJ's `PolygonFiller` gives such a pixel to the area on its left, or above it. `Shape`
    gives it to the other side, so the outline moves right and down by too little to pass any
    other centre. Between whole-number vertices, an edge of height h crosses the rows at multiples
    of 1 / (2 h), and half of that is large enough to last in the viewer's 32-bit coordinates.
    """
    if (vertices % 1).any():
        return np.array([1e-6, 1e-10])
    steps = np.abs(np.diff(vertices, axis=0))
    slanted = steps[steps.all(axis=1)]
    if not len(slanted):
        return np.zeros(2)
    return np.array([1 / (4 * max(slanted[:, 1].max(), 64)), 0])


def _rounded_rectangle(roi: ImagejRoi) -> shapely.Polygon:
    """The corners are quarters of an ellipse, which is no wider and no higher than the ROI."""
    half_size = np.array([roi.right - roi.left, roi.bottom - roi.top]) / 2
    radii = np.minimum(roi.rounded_rect_arc_size / 2, half_size)
    centre = np.array([roi.left, roi.top]) + half_size
    corners = []
    for quarter, side in enumerate([(1, 1), (-1, 1), (-1, -1), (1, -1)]):
        angles = np.linspace(quarter, quarter + 1, CURVE_STEPS + 1) * np.pi / 2
        arc = radii * np.column_stack([np.cos(angles), np.sin(angles)])
        corners.append(centre + side * (half_size - radii) + arc)
    return shapely.Polygon(np.vstack(corners))


def _spline(knots: np.ndarray) -> np.ndarray:
    """A closed cubic spline. ImageJ spaces the knots by the square root of their distance."""
    from scipy.interpolate import CubicSpline

    knots = np.vstack([knots, knots[:1]])
    gaps = np.maximum(np.hypot(*np.diff(knots, axis=0).T) ** 0.5, 1e-3)
    along = np.concatenate([[0], np.cumsum(gaps)])
    curve = CubicSpline(along, knots, bc_type="periodic")
    return curve(np.linspace(0, along[-1], CURVE_STEPS * len(gaps), endpoint=False))


def _rings(path: np.ndarray) -> list[np.ndarray]:
    """The (n, 2) vertices of each closed part of a Java path."""
    rings: list[list[np.ndarray]] = []
    position = 0
    while position < len(path):
        step = int(path[position])
        count = POINTS_OF_STEP[step]
        end = position + 1 + 2 * count
        points = path[position + 1 : end].reshape(count, 2)
        position = end
        if step == MOVE_TO:
            rings.append([])
        if count > 1:
            points = _bezier(np.vstack([rings[-1][-1], points]))
        rings[-1].extend(points)
    return [np.array(ring) for ring in rings if len(ring) > 2]


def _bezier(controls: np.ndarray) -> np.ndarray:
    """Points along a Bézier curve after its start, by de Casteljau's repeated interpolation."""
    along = np.linspace(0, 1, CURVE_STEPS + 1)[1:, None]
    curve = controls[:, None]
    while len(curve) > 1:
        curve = curve[:-1] * (1 - along) + curve[1:] * along
    return curve[0]


def _even_odd(rings: list[np.ndarray]) -> shapely.Geometry:
    """What an odd number of the rings enclose. By pairs, so that many holes take little time."""
    areas = [shapely.Polygon(ring) for ring in rings] or [shapely.Polygon()]
    areas = list(shapely.make_valid(areas, method="structure", keep_collapsed=False))
    while len(areas) > 1:
        half = len(areas) // 2
        paired = shapely.symmetric_difference(areas[:half], areas[half : 2 * half])
        areas = [*paired, *areas[2 * half :]]
    return areas[0]


def write_rois(path: Path, figures: Iterable[Figure], image: Image) -> None:
    """A ROI's group is its class's id, and its properties hold the measurements."""
    has_frames = image.size("T") > 1
    has_slices = image.size("Z") > 1
    # ImageJ gives a plain stack one position, and a hyperstack one for each axis.
    is_hyperstack = has_frames + has_slices + (_stack_channels(image) > 1) > 1
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for figure in figures:
            roi = _traced_roi(figure.geometry)
            frame = (figure.t or 0) + 1
            slice_number = (figure.z or 0) + 1
            roi.name = f"object {figure.number}"
            if has_frames:
                roi.name += f"-t{frame}"
            if has_slices:
                roi.name += f"-z{slice_number}"
            if is_hyperstack:
                roi.t_position = frame
                roi.z_position = slice_number
            elif has_frames or has_slices:
                roi.position = max(frame, slice_number)
            roi.group = figure.class_id if figure.class_id <= LARGEST_GROUP else 0
            properties: dict[str, object] = dict(figure.measurements)
            if figure.class_name:
                properties["class"] = figure.class_name
            properties["object"] = figure.number
            roi.props = "".join(
                f"{_escaped(name)}: {_escaped(value)}\n" for name, value in properties.items()
            )
            archive.writestr(f"{roi.name}.roi", roi.tobytes())


def _escaped(value: object) -> str:
    """ImageJ reads a ROI's properties as Java's, which are ASCII with escapes."""
    parts = []
    for unit in np.frombuffer(str(value).encode("utf-16-le", "replace"), "<u2").tolist():
        if not 32 <= unit < 127:
            parts.append(f"\\u{unit:04x}")
        elif chr(unit) in "\\ :=#!":
            parts.append("\\" + chr(unit))
        else:
            parts.append(chr(unit))
    return "".join(parts)


def _traced_roi(geometry: shapely.Geometry) -> ImagejRoi:
    """A plain ROI where that can hold the outline, and otherwise a composite one."""
    rings = [
        shapely.get_coordinates(ring)[:-1] + 0.5
        for ring in shapely.get_rings(shapely.get_parts(geometry))
    ]
    left, top, right, bottom = (round(edge + 0.5) for edge in geometry.bounds)
    roi = ImagejRoi(version=228, left=left, top=top, right=right, bottom=bottom)
    if len(rings) == 1 and max(right, bottom, len(rings[0])) <= LARGEST_PLAIN:
        roi.roitype = ROI_TYPE.TRACED
        roi.n_coordinates = len(rings[0])
        roi.integer_coordinates = (rings[0] - (left, top)).astype(np.int32)
        return roi
    path = []
    for ring in rings:
        steps = np.full(len(ring), LINE_TO)
        steps[0] = MOVE_TO
        path += [np.column_stack([steps, ring]).ravel(), np.array([CLOSE])]
    roi.roitype = ROI_TYPE.RECT
    roi.multi_coordinates = np.concatenate(path, dtype=np.float32)
    roi.shape_roi_size = len(roi.multi_coordinates)
    return roi
