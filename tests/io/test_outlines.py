import gzip
import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
import roifile
import shapely
from matplotlib.path import Path as Outline
from roifile import ROI_TYPE, ImagejRoi

from napari_mmnn._areas.regions import as_regions
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import as_image
from napari_mmnn._io.outlines import tracing
from napari_mmnn._io.outlines.figures import ClassNames
from napari_mmnn._io.outlines.reading import read_cells, read_outlines, read_regions
from napari_mmnn._io.outlines.writing import write_outlines
from napari_mmnn._io.points import read_points

SIZES = {"T": 2, "C": 2, "Z": 3, "Y": 40, "X": 50}
both = pytest.mark.parametrize("name", ["RoiSet.zip", "objects.geojson"])


def blank(axes="YX", **sizes):
    return as_image(np.broadcast_to(np.uint16(0), [(SIZES | sizes)[axis] for axis in axes]), axes)


def feature(kind, coordinates, role="annotation", geometry=(), **about):
    shape = {"type": kind, "coordinates": coordinates, **dict(geometry)}
    return {"type": "Feature", "geometry": shape, "properties": {"objectType": role, **about}}


def square(x, y, side):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]


@pytest.fixture
def save(tmp_path):
    def save(*items):
        if isinstance(items[0], ImagejRoi):
            roifile.roiwrite(tmp_path / "a.zip", items, mode="w")
            return tmp_path / "a.zip"
        (tmp_path / "a.geojson").write_text(json.dumps(items))
        return tmp_path / "a.geojson"

    return save


def points_roi(places, name="0001-0001", **fields):
    roi = ImagejRoi.frompoints(places, name=name)
    vars(roi).update(fields, roitype=ROI_TYPE.POINT)
    return roi


@both
@pytest.mark.parametrize("axes", ["YX", "ZYX", "TYX", "ZCYX", "TZYX", "XY"])
def test_a_round_trip_keeps_the_pixels_of_noise(tmp_path, monkeypatch, name, axes):
    """Noise has holes, islands in holes and pixels that touch at a corner, across tiles."""
    monkeypatch.setattr(tracing, "TILE_SIDE", 8)
    image = blank(axes, Y=13, X=17)
    ids = np.random.default_rng(0).choice([0, 3, 70000], image.label_shape, p=[0.2, 0.7, 0.1])
    write_outlines(tmp_path / name, ids, image)
    np.testing.assert_array_equal(read_outlines(tmp_path / name, image).ids, ids)


def test_what_qupath_gets(tmp_path):
    ids = np.zeros((3, 40, 50), int)
    ids[2, 10:15, 20:26], ids[2, 12, 22], ids[0, 0, 0], ids[0, 1, 1] = 7, 0, 2, 2
    table = pd.DataFrame(
        {"object": [7, 2], "class name": ["β cell", "dead"], "area (µm²)": [7.25, np.nan]}
    )
    write_outlines(tmp_path / "a.geojson", ids, blank("ZYX"), table)
    pair, ring = json.loads((tmp_path / "a.geojson").read_text())["features"]
    colour = ring["properties"]["classification"].pop("color")  # or QuPath refuses the file
    assert [type(part) for part in colour] == [int] * 3
    assert colour != pair["properties"]["classification"]["color"]
    assert ring["properties"] == {
        "objectType": "detection",
        "classification": {"name": "β cell"},
        "measurements": {"object": 7, "area (µm²)": 7.25},
    }
    assert ring["geometry"]["plane"] == {"c": -1, "z": 2, "t": 0}
    expected = shapely.box(20, 10, 26, 15) - shapely.box(22, 12, 23, 13)
    assert shapely.geometry.shape(ring["geometry"]).equals(expected)
    assert pair["properties"]["measurements"] == {"object": 2}
    assert shapely.geometry.shape(pair["geometry"]).is_valid


def test_what_fiji_gets(tmp_path):
    ids = np.random.default_rng(1).random((40, 50)) < 0.6
    table = pd.DataFrame({"object": [1], "class name": ["a"], "pixels": [5]})
    write_outlines(tmp_path / "a.zip", ids, blank(), table)
    (roi,) = roifile.roiread(tmp_path / "a.zip")
    centres = np.indices((50, 40)).reshape(2, -1).T + 0.5
    crossings = sum(Outline(ring).contains_points(centres) for ring in roi.coordinates(multi=True))
    np.testing.assert_array_equal(crossings.reshape(50, 40).T % 2, ids)
    assert (roi.properties, roi.group) == ({"pixels": 5, "class": "a", "object": 1}, 1)


@both
def test_classes_and_far_corners_survive(tmp_path, name):
    from napari_mmnn._image.sparse import SparseArray

    image, ids = blank(Y=8, X=70000), SparseArray((8, 70000), np.int32)
    ids[2:5, 69000:69004], ids[1:3, 5:9] = 1, 2
    names = ["Ki-67: +\\ 🧫", "1"]
    write_outlines(tmp_path / name, ids, image, pd.DataFrame({"id": [1, 2], "class name": names}))
    found = read_outlines(tmp_path / name, image)
    assert found.classes == {1: names[0], 2: "1"}
    np.testing.assert_array_equal(found.ids, ids)
    assert found.by_class(ClassNames())[[2, 1, 0], [69000, 5, 0]].tolist() == [2, 1, 0]


def test_regions_from_fiji(save):
    box = {"left": 10, "top": 4, "right": 30, "bottom": 24}
    circle = 4 / 3 * (2**0.5 - 1) * 10  # a quarter of it as a cubic curve
    path = np.array([0, 0, 0, 1, 10, 0, 3, 10, circle, circle, 10, 0, 10, 4], "f4")
    rois = [
        ImagejRoi(roitype=ROI_TYPE.RECT, name="cortex", **box),
        ImagejRoi(roitype=ROI_TYPE.OVAL, name="0014-0020", **box),
        ImagejRoi(roitype=ROI_TYPE.RECT, name="fan", multi_coordinates=path, shape_roi_size=14),
        ImagejRoi(roitype=ROI_TYPE.LINE, name="ruler", x2=5),
    ]
    notes = []
    shapes = read_regions(save(*rois), blank(), warn=notes.append)
    assert [shape.name for shape in shapes] == ["cortex", "region 2", "fan"]
    assert "1 other" in notes[0]
    y, x = np.indices((40, 50)) + 0.5
    expected = [
        (abs(x - 20) < 10) & (abs(y - 14) < 10),
        np.hypot(x - 20, y - 14) < 10,
        np.hypot(x, y) < 10,
    ]
    for shape, mask in zip(shapes, expected, strict=True):
        np.testing.assert_array_equal(shape.covers(slice(0, 40), slice(0, 50)), mask)


def test_qupaths_annotations_are_regions_and_its_cells_objects(save):
    cell = feature("Polygon", [square(2, 2, 3)], "cell", classification={"names": ["Tumor", "1+"]})
    path = save(
        feature("Polygon", [square(0, 0, 20), square(10, 10, 2)], name="core", childObjects=[cell])
    )
    image, notes = blank(), []
    regions = as_regions(read_regions(path, image, warn=notes.append), image)
    assert (regions.names, regions.ids(image.whole).sum()) == ({1: "core"}, 396)
    found = read_outlines(path, image, warn=notes.append)
    assert (found.classes, np.sum(np.asarray(found.ids))) == ({1: "Tumor: 1+"}, 9)
    assert len(notes) == 2
    assert read_points(path, image, warn=notes.append)[0].tolist() == [[3, 3]]


def test_the_smaller_of_two_outlines_keeps_its_pixels(save):
    path = save(feature("Polygon", [square(2, 2, 2)]), feature("Polygon", [square(0, 0, 9)]))
    with pytest.warns(UserWarning, match="overlap"):
        ids = np.asarray(read_outlines(path, blank()).ids)
    assert np.bincount(ids.ravel())[1:].tolist() == [4, 77]


def test_outlines_on_several_slices_are_said_to_stay_apart(save):
    planes = [{"plane": {"z": z, "t": 0}} for z in (0, 1)]
    path = save(*(feature("Polygon", [square(2, 2, 2)], geometry=plane) for plane in planes))
    with pytest.warns(UserWarning, match="not joined"):
        assert read_outlines(path, blank("ZYX")).ids[:, 2, 2].tolist() == [1, 2, 0]


@pytest.mark.parametrize("packing", ["plain", "gzip", "zip", "utf-16"])
def test_points_from_qupath(tmp_path, packing):
    plane = {"plane": {"c": -1, "z": 2, "t": 0}}
    text = json.dumps(
        [
            feature("MultiPoint", [[10.5, 20.5], [3, 4]], classification={"name": "Tumor"}),
            feature("Point", [1.5, 2.5], geometry=plane, classification={"name": "Ignore*"}),
        ]
    )
    path = tmp_path / {"gzip": "a.geojson.gz", "zip": "a.zip"}.get(packing, "a.geojson")
    raw = text.encode("utf-16" if packing == "utf-16" else "utf-8")
    path.write_bytes(gzip.compress(raw) if packing == "gzip" else raw)
    if packing == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("a.geojson", raw)
    names = ClassNames({1: "Stroma"})
    points, classes = read_points(path, blank("ZYX"), names=names)
    assert points.tolist() == [[0, 20, 10], [0, 3.5, 2.5], [2, 2, 1]]
    assert (classes.tolist(), names.names) == ([2, 2, 0], {1: "Stroma", 2: "Tumor"})


def test_points_from_fiji(save):
    counted = {"counters": np.array([0, 1]), "counter_positions": np.array([2, 11])}
    path = save(points_roi([[10, 20], [3, 4]], **counted))
    points, classes = read_points(path, blank("TZCYX"))
    assert (points.tolist(), classes.tolist()) == ([[0, 0, 20, 10], [1, 2, 4, 3]], [1, 2])
    path = save(points_roi([[1, 2]], "nuclei"), points_roi([[3, 4]], "Background-1"))
    assert read_points(path, blank())[1].tolist() == [1, 0]


def test_markers_of_the_cell_counter(tmp_path):
    marker = "<Marker><MarkerX>7</MarkerX><MarkerY>9</MarkerY><MarkerZ>3</MarkerZ></Marker>"
    (tmp_path / "a.xml").write_text(
        "<CellCounter_Marker_File><Marker_Data><Marker_Type><Type>2</Type><Name>Type 2</Name>"
        f"{marker}</Marker_Type></Marker_Data></CellCounter_Marker_File>"
    )
    points, classes = read_points(tmp_path / "a.xml", blank("ZYX"))
    assert (points.tolist(), classes.tolist()) == ([[2, 9, 7]], [2])


@pytest.mark.parametrize(
    ("item", "axes", "cause"),
    [
        (points_roi([[1, 2]]), "ZYX", "no particular plane"),
        (points_roi([[1, 2]], position=4), "ZYX", "belongs to this image"),
        (points_roi([[50, 2]]), "YX", "x = 50 and y = 2, is outside"),
        (feature("Polygon", [square(60, 0, 5)]), "YX", "outside"),
        (feature("LineString", [[0, 0], [5, 5]]), "YX", "enclose nothing"),
        ({"format": "another"}, "YX", "not GeoJSON"),
        (feature("Polygon", [[1, 2]]), "YX", "Cannot read"),
    ],
)
def test_messages_name_the_cause(save, item, axes, cause):
    with pytest.raises(MmnnError, match=cause):
        read_points(save(item), blank(axes), default_class=1)


def test_qupath_gets_subclasses_as_a_list_and_no_blank_name(tmp_path):
    ids = np.array([[1, 0, 2, 0, 3]])
    table = pd.DataFrame({"object": [1, 2, 3], "class name": ["Tumor: 1+", "dead:", " : "]})
    write_outlines(tmp_path / "a.geojson", ids, blank(Y=1, X=5), table)
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    stated = [item["properties"].get("classification") for item in features]
    assert (stated[0]["names"], stated[1]["name"], stated[2]) == (["Tumor", "1+"], "dead", None)


def test_a_class_has_the_same_group_in_every_image(tmp_path):
    table = pd.DataFrame({"object": [1], "class": [2], "class name": ["foci"]})
    write_outlines(tmp_path / "a.zip", np.eye(2, dtype=int), blank(Y=2, X=2), table)
    assert roifile.roiread(tmp_path / "a.zip")[0].group == 2


def filled_as_in_imagej(vertices):
    """Row by row, from the rounded crossing of one edge up to that of the next."""
    mask = np.zeros((40, 50), bool)
    for y in range(40):
        crossings = sorted(
            int(x1 + (y + 0.5 - y1) * (x2 - x1) / (y2 - y1) + 0.5 + 1e-8)
            for (x1, y1), (x2, y2) in zip(vertices, np.roll(vertices, -1, 0), strict=True)
            if min(y1, y2) < y + 0.5 <= max(y1, y2)
        )
        for start, stop in zip(crossings[::2], crossings[1::2], strict=True):
            mask[y, start:stop] = True
    return mask


@pytest.mark.parametrize("step", [1, 0.5])
def test_pixels_on_a_polygons_edge_go_where_imagej_has_them(save, step):
    rng = np.random.default_rng(0)
    for _ in range(20):
        vertices = rng.integers(1, 39, (5, 2)) * step
        roi = ImagejRoi.frompoints(vertices)
        (shape,) = read_regions(save(roi), blank())
        if step == 1:  # as the viewer stores them
            shape = shape.changed(vertices=np.float32(shape.vertices).tolist())
        np.testing.assert_array_equal(
            shape.covers(slice(0, 40), slice(0, 50)), filled_as_in_imagej(vertices)
        )


def test_corners_wider_than_a_rectangle_are_of_an_ellipse(save):
    box = {"left": 2, "top": 10, "right": 48, "bottom": 30}
    roi = ImagejRoi(roitype=ROI_TYPE.RECT, rounded_rect_arc_size=40, **box)
    area = np.asarray(read_cells(save(roi), blank()).ids).sum()
    assert area == pytest.approx(46 * 20 - (4 - np.pi) * 20 * 10, abs=6)


def test_a_region_from_a_stack_serves_its_projection(save):
    roi = ImagejRoi.frompoints(square(2, 2, 5), name="cell", c=0, z=4, t=0)
    with pytest.warns(UserWarning, match="slice 5.*projection"):
        (shape,) = read_regions(save(roi), blank())
    assert shape.covers(slice(0, 40), slice(0, 50)).sum() == 25
    with pytest.raises(MmnnError, match="slice 5 of frame 1"):
        read_cells(save(roi), blank())


def cell(x, role="cell", side=6, **about):
    return feature("Polygon", [square(x, 2, side)], role, **about)


SPOT = {"name": "Subcellular spot: Channel 2 object"}
BARE = [{"type": "Polygon", "coordinates": [square(x, 2, 6)]} for x in (2, 8)]


@pytest.mark.parametrize(
    ("items", "areas", "warning"),
    [
        ([{"type": "FeatureCollection", "features": []}], [], None),
        ([{"type": "GeometryCollection", "geometries": BARE}], [36, 36], None),
        ([cell(2, "annotation")], [], "only 1 annotation.*count is 0"),
        ([cell(2, "tile"), cell(8, "tile")], [], "only 2 tile"),
        ([cell(2), cell(8, "tile"), cell(0, "annotation", 30)], [36], "1 tile.* and 1 annotation"),
        ([cell(2), cell(3, "detection", 2), cell(20, "detection")], [36, 36], "not its 1 spot"),
        ([cell(2, "detection"), cell(3, "detection", 2, classification=SPOT)], [36], "1 spot"),
        ([cell(2) | {"nucleusGeometry": BARE[0]}], [36], "nucleusGeometry"),
        ([cell(2), cell(20, classification="Ignore*")], [36], "class Ignore"),
        ([cell(2), feature("Polygon", [[[9, 9], [12, 10]]], "cell")], [36], "enclose no area"),
        ([cell(2), feature("Polygon", [[[9, 9], [12, 9], [11, 9]]], "cell")], [36], "no area"),
        ([cell(2), cell(20.6, side=0.4)], [36, 1], None),
        ([cell(2), cell(2)], [36], "wholly covered"),
    ],
)
def test_what_counts_as_a_cell(save, items, areas, warning):
    notes = []
    cells = read_cells(save(*items), blank(), warn=notes.append)
    ids = np.asarray(cells.ids)
    assert [(ids == number).sum() for number in cells.classes] == areas
    assert re.search(warning, " ".join(notes)) if warning else not notes


def test_an_empty_file_has_no_cells_but_is_no_set_of_regions(tmp_path):
    zipfile.ZipFile(tmp_path / "a.zip", "w").close()
    assert read_cells(tmp_path / "a.zip", blank()).classes == {}
    with pytest.raises(MmnnError, match="holds no points or outlines"):
        read_regions(tmp_path / "a.zip", blank())
    (tmp_path / "a.geojson").touch()
    with pytest.warns(UserWarning, match="0 bytes"):
        assert read_cells(tmp_path / "a.geojson", blank()).classes == {}
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.writestr("mask.tif", "")
    with pytest.raises(MmnnError, match="no ROIs and no GeoJSON"):
        read_cells(tmp_path / "b.zip", blank())
