"""Another tool's objects keep their number, their classes and their areas."""

import json

import numpy as np
import pytest
import tifffile
from object_scenes import any_spec, discs

from napari_mmnn._analysis.analysis import Analysis, AnalysisSettings
from napari_mmnn._analysis.marks import Marks
from napari_mmnn._image.view import as_image
from napari_mmnn._io.companions import read_given_objects
from napari_mmnn._objects import ObjectSettings
from napari_mmnn._objects.given import given_classes

BLANK = as_image(np.zeros((64, 96), np.uint8))


def analysed(instances, image=BLANK, spec=None, **settings):
    marks = Marks(instances=instances)
    return Analysis(spec or any_spec(), image, marks, AnalysisSettings(ObjectSettings(**settings)))


def said(analysis):
    return " ".join(warning.text for warning in analysis.object_warnings)


def cell(*lefts, name=None, side=10):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) * side
    parts = [[np.add(corners, (left, 8)).tolist()] for left in lefts]
    properties = {"objectType": "cell"} | ({"classification": {"name": name}} if name else {})
    geometry = {"type": "MultiPolygon", "coordinates": parts}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def from_qupath(folder, *cells):
    path = folder / "cells.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": cells}))
    return read_given_objects(path, BLANK)


def test_classes_of_outlines_reach_the_tables(tmp_path):
    cells = cell(0, name="Positive"), cell(20, name="Negative"), cell(40, name="Negative"), cell(60)
    analysis = analysed(from_qupath(tmp_path, *cells))
    counts = analysis.counts.query("objects > 0").set_index("class name")["objects"]
    assert counts.to_dict() == {"Positive": 1, "Negative": 2, "Unclassified": 1}
    table = analysis.object_table.sort_values("label")
    assert table["class name"].tolist() == ["Positive", "Negative", "Negative", "Unclassified"]
    assert table["pixels"].tolist() == [100] * 4


def test_a_class_has_one_id_whatever_else_the_file_holds():
    model_names = {1: "nucleus", 2: "focus"}
    alone, _ = given_classes({5: "Tumor"}, model_names)
    among, names = given_classes({1: "Stroma", 2: "Tumor", 3: "Focus", 4: "class 1"}, model_names)
    assert (among[2], among[3], among[4]) == (alone[5], 2, 1)
    assert names == {among[1]: "Stroma", among[2]: "Tumor"}


def test_a_lone_outline_in_two_parts_is_one_object(tmp_path):
    analysis = analysed(from_qupath(tmp_path, cell(0, 30)))
    assert analysis.object_table["pixels"].tolist() == [200]
    assert "Each outline counts once" in said(analysis)


def test_no_outlines_are_a_count_of_zero(tmp_path):
    analysis = analysed(from_qupath(tmp_path), ring=3, skeleton=True, inside={2: 1})
    assert analysis.counts["objects"].tolist() == [0]
    assert analysis.object_table.empty


@pytest.mark.parametrize("setting", ["split", "fill_holes"])
def test_settings_that_do_not_apply_say_so(setting):
    ids = discs([(20, 20), (40, 60)])
    ids[20, 20] = 0
    analysis = analysed(ids, **{setting: True})
    assert np.array_equal(analysis.objects.ids, ids)
    assert setting in said(analysis)
    assert not said(analysed(ids))


def test_ids_that_start_again_get_a_warning():
    numbers = np.arange(1, 17 * 16 + 1).reshape(17, 16)
    ids = np.kron(numbers, np.pad([[1]], 1))
    image = as_image(np.zeros(ids.shape))
    assert "end at 255" in said(analysed(ids.astype(np.uint8), image))
    assert not said(analysed(ids, image))


@pytest.mark.parametrize("slices", [3, 4])
def test_a_mask_that_is_tagged_as_colours_fits_a_stack(tmp_path, slices):
    ids = np.stack([discs([(20, 20), (40, 20 + 10 * z)]) for z in range(slices)]).astype(np.uint16)
    tifffile.imwrite(tmp_path / "ids.tif", ids, photometric="rgb", planarconfig="separate")
    given = read_given_objects(tmp_path / "ids.tif", as_image(ids, "ZYX"))
    assert np.array_equal(given.data, ids)
