import gzip
import json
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
from napari_mmnn._io.outlines.reading import read_outlines, read_regions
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
