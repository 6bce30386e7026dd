"""Rings, children and lengths of synthetic cells whose true values are known."""

import importlib.util
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import shapely
from object_scenes import any_spec, blobs, discs, found_in, picture
from scipy import ndimage as ndi
from scipy.spatial.distance import cdist

from napari_mmnn import Example, MmnnError, MmnnWarning, fit
from napari_mmnn._analysis.analysis import Analysis, AnalysisSettings
from napari_mmnn._analysis.marks import Marks
from napari_mmnn._analysis.objects import find
from napari_mmnn._image.view import as_image
from napari_mmnn._io.outlines.writing import write_outlines
from napari_mmnn._model.object_classes import learn_object_classes
from napari_mmnn._objects import ObjectSettings, nesting, rings
from napari_mmnn._objects.corrections import Add, Cut, Remove

PLANE = "YX", (40, 50), (0.5, 0.5)
VOLUME = "ZYX", (8, 20, 22), (1.0, 0.5, 0.5)


def select(labels, axes="YX", spacing=None, image=None, tile=None, regions=None, **settings):
    search = found_in(labels, axes, spacing, image, tile=tile)
    return search.select(ObjectSettings(**settings), regions=regions)


def layer(objects, name):
    return objects.layers()[name](objects.image.whole).reshape(objects.image.label_shape)


@pytest.mark.parametrize(("axes", "shape", "spacing"), [PLANE, VOLUME])
def test_a_ring_is_the_free_pixels_that_are_nearest_to_its_object(axes, shape, spacing):
    labels = (blobs(shape, 1, classes=5) == 1).astype(int)
    image = np.random.default_rng(0).uniform(1, 100, shape)
    objects = select(labels, axes, spacing, image, ring=4)
    ids = np.asarray(objects.ids)
    places = np.argwhere(np.ones(shape)) * np.divide(spacing, spacing[-1])
    numbers = range(1, objects.count + 1)
    distances = np.array([cdist(places, places[ids.ravel() == k]).min(axis=1) for k in numbers])
    in_a_ring = (distances.min(axis=0) <= 4) & (ids.ravel() == 0)
    truth = np.where(in_a_ring, distances.argmin(axis=0) + 1, 0).reshape(shape)

    assert objects.count > 3
    assert np.array_equal(layer(objects, "rings"), truth)
    table = objects.table()
    size = table["ring area (unit²)" if axes == "YX" else "ring volume (unit³)"]
    np.testing.assert_allclose(size, np.bincount(truth.ravel())[1:] * np.prod(spacing))
    ring_means = ndi.mean(image, truth, numbers)
    np.testing.assert_allclose(table["ring mean intensity"], ring_means)
    ratios = ndi.mean(image, ids, numbers) / ring_means
    np.testing.assert_allclose(table["inside to ring ratio"], ratios)


def test_a_ring_avoids_a_neighbour_that_is_not_counted():
    labels = (discs([(30, 6), (30, 24)]) > 0) * 1
    objects = select(labels, image=10 + 90 * labels, ring=5, exclude_border=True)
    assert objects.table()["inside to ring ratio"].tolist() == [10]


def test_an_object_with_no_room_for_a_ring_has_no_ratio():
    table = select(np.ones((9, 9), int), ring=2).table()
    assert table["ring pixels"].tolist() == [0]
    assert table["inside to ring ratio"].isna().all()


@pytest.mark.parametrize(("axes", "shape", "spacing"), [PLANE, VOLUME])
def test_tiles_give_the_values_of_the_whole(axes, shape, spacing, monkeypatch):
    labels = blobs(shape, 3, classes=3) % 3
    image = np.random.default_rng(0).uniform(1, 100, shape)
    settings = {"ring": 3, "inside": {2: 1}, "skeleton": True}
    whole = select(labels, axes, spacing, image, **settings)
    table = whole.table()
    layers = {name: layer(whole, name) for name in whole.layers()}
    tile = (1, 5, 13, 16)
    for module in (rings, nesting):
        monkeypatch.setattr(module, "PLANE_TILE", tile)
        monkeypatch.setattr(module, "VOLUME_TILE", tile)
    tiled = select(labels, axes, spacing, image, tile, **settings)
    pd.testing.assert_frame_equal(tiled.table(), table)
    assert table["parent"].any()
    for name, values in layers.items():
        assert np.array_equal(layer(tiled, name), values)


def nuclei_with_foci(ndim=2):
    """Nuclei with 3, 1 and 0 foci, and a focus in none. Also the labels and the brightness."""
    shape = (24, 64, 96)[-ndim:]

    def balls(centres, radius):
        return discs([(12, *centre)[-ndim:] for centre in centres], radius, shape)

    nuclei = balls([(15, 15), (20, 60), (48, 40)], 11)
    foci = balls([(11, 11), (12, 20), (20, 14), (20, 62), (50, 80)], 2.5)
    labels = np.where(foci > 0, 2, nuclei > 0)
    return nuclei, foci, labels, np.choose(labels, [10, 100, 200])


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_parent_stays_whole_and_sums_up_its_children(ndim):
    nuclei, foci, labels, image = nuclei_with_foci(ndim)
    axes = "ZYX"[-ndim:]
    table = select(labels, axes, image=image, inside={2: 1}).table()
    alone = select((nuclei > 0) * 1, axes, image=image).table()
    parents = table[table["class"] == 1]
    pd.testing.assert_frame_equal(parents[alone.columns], alone)
    focus = (foci == 1).sum()
    assert parents["children"].tolist() == [3, 1, 0]
    assert parents["children pixels"].tolist() == [3 * focus, focus, 0]
    assert parents["children total intensity"].tolist() == [600 * focus, 200 * focus, 0]
    np.testing.assert_equal(parents["children mean intensity"].to_numpy(), [200, 200, np.nan])
    assert sorted(table.loc[table["class"] == 2, "parent"]) == [0, 1, 1, 1, 2]


def test_three_levels():
    labels = sum(discs([(30, 40)], radius) for radius in (25, 12, 3))
    table = select(labels, inside={3: 2, 2: 1}).table()
    assert table["pixels"].tolist() == [(labels >= k).sum() for k in (1, 2, 3)]
    assert table["parent"].tolist() == [0, 1, 2]
    assert table["children"].tolist() == [1, 1, 0]


def test_filters_see_the_children_and_children_follow_their_parents():
    _, _, labels, image = nuclei_with_foci()
    objects = select(labels, image=image, inside={2: 1}, limits={"children": (2, None)})
    assert objects.table()["parent"].tolist() == [0, 1, 1, 1, 0]
    assert objects.left_out == {"outside the limits": 2, "with their parents": 1}
    limits = {"class 2: y (px)": (None, 15)}
    table = select(labels, image=image, inside={2: 1}, limits=limits).table()
    assert table["children"].tolist() == [2, 0, 0, 0, 0]


def test_a_child_is_in_the_region_of_its_parent():
    _, _, labels, image = nuclei_with_foci()
    regions = np.where(np.arange(96) < 17, 1, 2) * np.ones((64, 1), int)
    table = select(labels, image=image, inside={2: 1}, regions=regions).table()
    assert table.loc[table["parent"] == 1, "region"].tolist() == [1, 1, 1]


def test_a_model_keeps_nuclei_whole_or_says_that_it_does_not():
    nuclei, _, labels, _ = nuclei_with_foci()
    image = picture(np.choose(labels, [0, 0.5, 1.4]))
    model = fit(Example(image, [[48, 40], [20, 62], [5, 85], [35, 20]], [1, 2, 0, 0]))
    with pytest.warns(MmnnWarning, match=r"cut holes.*inside=\{2: 1\}"):
        model.with_objects(min_size=5).measure(image)
    _, table = model.with_objects(min_size=5, inside={2: 1}).measure(image)
    parents = table[(table["class"] == 1) & (table["pixels"] > 100)]
    assert parents["children"].tolist() == [3, 1, 0]
    np.testing.assert_allclose(parents["pixels"], (nuclei == 1).sum(), rtol=0.1)
    with pytest.raises(MmnnError, match="class 3"):
        model.with_objects(inside={3: 1}).measure(image)


@pytest.mark.parametrize("settings", [{"inside": {1: 2, 2: 1}}, {"inside": {1: 0}}, {"ring": 0.5}])
def test_settings_that_mean_nothing_are_refused(settings):
    with pytest.raises(MmnnError):
        ObjectSettings.checked(settings)


def tubes(shape, lines, radius, spacing=1):
    """Everything within `radius` of the straight `lines`, which are in calibrated units."""
    places = np.moveaxis(np.indices(shape), 0, -1) * spacing
    mask = np.zeros(shape, bool)
    for start, end in np.array(lines, float):
        along = np.clip((places - start) @ (end - start) / ((end - start) ** 2).sum(), 0, 1)
        mask |= np.linalg.norm(places - start - along[..., None] * (end - start), axis=-1) < radius
    return mask * 1


@pytest.mark.parametrize("degrees", [0, 10, 22.5, 43, 70])
def test_the_length_of_a_band_does_not_depend_on_its_angle(degrees):
    end = 5.2 + 50 * np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
    labels = tubes((125, 125), [[(5.2, 5.2), end]], 1.75, 0.5)
    row = select(labels, spacing=(0.5, 0.5), skeleton=True).table().iloc[0]
    assert row["length (unit)"] == pytest.approx(50, rel=0.03)
    assert row["mean width (unit)"] == pytest.approx(3.5, rel=0.04)
    assert row["branch points"] == 0


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 1, 1)])
@pytest.mark.parametrize("end", [(6.5, 6.5, 66), (30, 30, 56), (60, 6.5, 20)])
def test_the_length_of_a_tube(end, spacing):
    start = (6.5, 6.5, 6)
    labels = tubes((68 // spacing[0], 37, 73), [[start, end]], 3.6, spacing)
    row = select(labels, "ZYX", spacing, skeleton=True).table().iloc[0]
    assert row["length (unit)"] == pytest.approx(np.linalg.norm(np.subtract(end, start)), rel=0.07)
    assert row["mean width (unit)"] == pytest.approx(7.2, rel=0.06)
    assert row["branch points"] == 0


TREE = [[(45, 5), (45, 85)], [(45, 30), (10, 30)], [(45, 55), (80, 55)]]  # 150 pixels long


@pytest.mark.parametrize("ndim", [2, 3])
def test_branches_by_object_and_by_image(ndim):
    lines = np.pad([*TREE, [(85, 5), (85, 35)]], ((0, 0), (0, 0), (ndim - 2, 0)), constant_values=4)
    labels = tubes((9, 90, 90)[-ndim:], lines, 2.5)
    settings = AnalysisSettings(ObjectSettings(skeleton=True))
    image = as_image(labels, "ZYX"[-ndim:])
    analysis = Analysis(any_spec(), image, Marks(labels=labels), settings)
    assert analysis.object_table["branch points"].tolist() == [2, 0]
    np.testing.assert_allclose(analysis.object_table["length (px)"], [150, 30], atol=4)
    total = analysis.counts.iloc[0]
    assert total["total length (px)"] == analysis.object_table["length (px)"].sum()
    assert total["total branch points"] == 2
    assert total["mean width (px)"] == pytest.approx(5, rel=0.05)


def test_a_loop_has_its_circumference_and_a_crossing_is_one_branch_point():
    loop = discs([(32, 40)], 27) - discs([(32, 40)], 23)
    row = select(loop, skeleton=True).table().iloc[0]
    assert row["length (px)"] == pytest.approx(2 * np.pi * 25, rel=0.02)
    cross = tubes((64, 64), [[(8, 8), (56, 50)], [(56, 8), (8, 56)]], 3)
    assert select(cross, skeleton=True).table()["branch points"].tolist() == [1]


SKAN = """import sys, numpy, skan
line = skan.Skeleton(numpy.load(sys.argv[1]), spacing=0.5)
print(line.path_lengths().sum(), (line.degrees > 2).sum())"""


@pytest.mark.skipif(not importlib.util.find_spec("skan"), reason="needs skan")
def test_skan_finds_the_same_branches(tmp_path):
    """skan adds up the steps between pixels, which is exact for lines along the axes."""
    objects = select(tubes((90, 90), TREE, 2.5), spacing=(0.5, 0.5), skeleton=True)
    np.save(tmp_path / "line.npy", layer(objects, "skeletons") > 0)
    uncompiled = os.environ | {"NUMBA_DISABLE_JIT": "1"}  # compiling skan takes far longer
    command = [sys.executable, "-c", SKAN, tmp_path / "line.npy"]
    length, junctions = map(float, subprocess.check_output(command, env=uncompiled).split())
    row = objects.table().iloc[0]
    assert row["length (unit)"] == pytest.approx(length, rel=0.02)
    assert row["branch points"] == junctions


def test_a_filter_for_nuclei_that_drops_their_foci_says_so():
    labels = nuclei_with_foci()[2]
    for meant_for_nuclei in ({"min_size": 100}, {"limits": {"pixels": (100, None)}}):
        (warning,) = select(labels, inside={2: 1}, **meant_for_nuclei).warnings
        assert "4 of 4 objects" in warning.text
    objects = select(labels, inside={2: 1}, limits={"class 1: pixels": (100, None)})
    assert (objects.count, objects.warnings) == (8, [])


@pytest.mark.parametrize("text", ["2:1,3:1", "{2: 1, 3: 1}"])
def test_inside_as_it_is_typed(text):
    assert ObjectSettings.checked({"inside": text}).inside == {2: 1, 3: 1}


def test_nuclei_are_classed_by_their_foci_and_the_foci_get_no_class():
    centres = np.array([(y, x) for y in (16, 48) for x in (16, 48, 80)])
    foci = discs(np.vstack([centres[:3], centres[:3] + 5]), 2)
    labels = np.where(foci > 0, 2, discs(centres, 12) > 0)
    image = np.zeros(labels.shape)  # so that only the children can tell
    examples = [(0, 0, 10, 16), (0, 0, 16, 48), (0, 0, 48, 16)]  # the second hits a focus
    objects = select(labels, image=image, inside={2: 1})
    classes, _ = learn_object_classes([(objects, examples, ["damaged", "damaged", "whole"])])
    settings = AnalysisSettings(objects.settings, classes)
    analysis = Analysis(any_spec(), as_image(image), Marks(labels=labels), settings)
    assert (
        analysis.object_table["object class"].tolist() == ["damaged"] * 3 + ["whole"] * 3 + [""] * 6
    )
    assert analysis.shares["share"].tolist() == [0.5, 0.5]


def test_cells_are_classed_by_their_rings():
    centres = [(y, x) for y in (16, 48) for x in (16, 48, 80)]
    labels = (discs(centres, 6) > 0) * 1
    image = np.where(labels, 100, 20 + 80 * (discs(centres[::2], 12) > 0))
    objects = select(labels, image=image, ring=4)
    classes, _ = learn_object_classes([(objects, [(0, 0, 16, 16), (0, 0, 16, 48)], ["out", "in"])])
    decided = classes.columns(objects.table(), objects.measured)["object class"]
    assert decided.tolist() == ["out", "in"] * 3


@pytest.mark.parametrize("inside", [{2: 1}, {1: 2}])
def test_exported_outlines_have_the_areas_of_the_table(tmp_path, inside):
    objects = select(nuclei_with_foci()[2], inside=inside)
    write_outlines(tmp_path / "a.geojson", objects.ids, objects.image, objects.table())
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    areas = [shapely.geometry.shape(feature["geometry"]).area for feature in features]
    assert sorted(areas) == sorted(objects.sizes)


def test_corrections_of_parents_and_children():
    nuclei, _, labels, image = nuclei_with_foci()
    search = found_in(labels, image=image)
    settings = ObjectSettings(inside={2: 1})
    whole = (nuclei == 1).sum()

    def parents_after(edit):
        corrections = search.select(settings).with_edit(edit)
        return search.select(settings, corrections).table().query("`class` == 1")

    without_focus = parents_after(Remove(points=[(0, 0, 20, 62)]))
    assert without_focus["children"].tolist() == [3, 0, 0]
    assert without_focus["pixels"].tolist() == [whole] * 3
    assert parents_after(Remove(points=[(0, 0, 20, 55)]))["children"].tolist() == [3, 0]
    halves = parents_after(Cut(points=[(0, 0, 16, 1), (0, 0, 16, 29)]))
    assert sorted(halves["children"]) == [0, 1, 1, 2]
    assert halves["pixels"].sum() == 3 * whole
    with_focus = parents_after(Add(points=[(0, 0, 48, 40)], class_id=2))
    assert with_focus["children"].tolist() == [3, 1, 1]
    assert with_focus["pixels"].tolist() == [whole] * 3


@pytest.mark.parametrize("tile", [None, (1, 1, 16, 16)])
def test_only_enclosed_objects_are_holes(tile):
    (warning,) = select(nuclei_with_foci()[2], tile=tile).warnings
    assert warning.text.startswith("4 object(s) of class 2 cut holes")
    assert select(discs([(30, 30), (30, 42)]), tile=tile).warnings == []


def test_accepted_objects_keep_their_parents():
    labels = nuclei_with_foci()[2]
    objects = select(labels, inside={2: 1})
    gold, corrections = objects.as_gold()
    assert np.array_equal(gold, labels)
    accepted = found_in(labels).select(objects.settings, corrections)
    pd.testing.assert_frame_equal(accepted.table(), objects.table())


def test_a_ring_keeps_its_width_at_another_magnification():
    labels = discs([(30, 30)])
    model = fit(Example(picture(labels), [[30, 30], [5, 5]], [1, 0], spacing=(1, 1)))
    model = model.with_objects(ring=4)
    fine = discs([(60, 60)], 16, (128, 192))
    _, table = model.measure(picture(fine), spacing=(0.5, 0.5), instances=fine)
    assert table["ring area (unit²)"].item() == pytest.approx(np.pi * (12**2 - 8**2), rel=0.05)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_model_that_learned_its_objects_finds_faint_and_bright_foci(ndim):
    shape = (24, 96, 96)[-ndim:]
    middles = np.array([(12, 24, 24), (12, 28, 70), (12, 70, 46)])[:, -ndim:]
    offsets = np.array([(0, -9, -6), (0, 8, -7), (0, -6, 9), (0, 9, 7)])[:, -ndim:]
    spots = np.vstack([middles[0] + offsets, middles[1] + offsets[:2]])
    foci = np.append(0, [1, 0.7, 0.6, 0.8, 0.9, 0.6])[discs(spots, 2.5, shape)]
    nuclei = discs(middles, 19, shape) > 0
    image = np.stack([picture(nuclei), picture(0.2 * nuclei + foci, seed=1)])
    background = np.array([(12, 5, 48), (12, 80, 10), (12, 85, 85), (12, 48, 46)])[:, -ndim:]
    points = np.vstack([middles, spots[[0, 1, 4]], background])
    axes = "C" + "ZYX"[-ndim:]
    model = fit(Example(image, points, np.repeat([1, 2, 0], [3, 3, 4]), axes=axes), objects=True)
    model = model.with_objects(inside={2: 1})
    ids, table = model.measure(image, axes)
    assert table.loc[table["class"] == 1, "children"].tolist() == [4, 2, 0]
    tiled = find(model.spec, as_image(image, axes), tile=(1, 24, 48, 48)).select()
    assert np.array_equal(tiled.ids, ids)
