from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from object_scenes import (
    clicks_on,
    discs,
    matched,
    picture,
    rods,
    tissue,
    touching_balls,
    touching_discs,
)
from scipy import ndimage as ndi

from napari_mmnn import Example, MmnnWarning, fit, load
from napari_mmnn._analysis.objects import find
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.view import as_image
from napari_mmnn._objects import surface
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.filters import box_mean, distance_inside, gaussian
from napari_mmnn._objects.maps import object_maps
from napari_mmnn._training.objects.tuning import SADDLES_FROM_CLICKS

PLANE_SIDES = np.array([np.inf, 1, 1])
VOLUME = {"axes": "ZYX", "spacing": (3, 1, 1)}


@cache
def learned(scene, source):
    image, ids = scene(0)
    marks = {"gold": ids} if source == "outlines" else {}
    points = () if marks else clicks_on(ids, image)
    return fit(Example(image, *points, **marks, **VOLUME if ids.ndim == 3 else {}), objects=True)


@pytest.mark.parametrize("source", ["clicks", "outlines"])
@pytest.mark.parametrize("scene", [touching_discs, tissue, rods, touching_balls])
def test_objects_are_parted_in_an_image_that_was_not_seen(scene, source):
    image, ids = scene(1)
    found, _ = learned(scene, source).measure(image, **VOLUME if ids.ndim == 3 else {})
    assert matched(found, ids) > 0.8


def test_some_outlines_are_enough():
    image, ids = touching_discs(0)
    with pytest.warns(MmnnWarning, match="Only some objects"):
        model = fit(Example(image, gold=np.where(ids < 12, ids, 0)), objects=True)
    assert matched(model.measure(image)[0], ids) > 0.9


@pytest.mark.parametrize("source", ["clicks", "outlines"])
def test_the_size_is_learned_and_the_model_is_saved_whole(source, tmp_path):
    model, (image, _) = learned(touching_discs, source), touching_discs(1)
    assert model.object_settings["radius"] == pytest.approx(8, rel=0.25)
    model.save(tmp_path / "model.json")
    assert np.array_equal(load(tmp_path / "model.json").measure(image)[0], model.measure(image)[0])


@pytest.mark.parametrize(
    ("scene", "source", "tile"),
    [
        (touching_discs, "outlines", (1, 1, 64, 48)),
        (tissue, "clicks", (1, 1, 53, 80)),
        (touching_balls, "clicks", (1, 9, 40, 72)),
    ],
)
def test_tiles_of_a_lazy_image_give_the_objects_of_the_whole(scene, source, tile):
    spec, (pixels, _) = learned(scene, source).spec, scene(1)
    if scene is touching_discs:
        pixels = np.pad(pixels, ((0, 0), (0, 90)), constant_values=40)  # empty glass
    where = VOLUME if pixels.ndim == 3 else {}
    paint = SparseArray(pixels.shape, np.uint8)
    paint[..., 30:36, 20:70], paint[..., 10:60, 47] = 2, 1
    whole = find(spec, as_image(pixels, **where))
    tiled = find(spec, as_image(da.from_array(pixels, 50), **where), tile=tile)
    for corrections in (None, Corrections(paint)):
        expected, objects = (found.select(None, corrections) for found in (whole, tiled))
        assert np.array_equal(objects.ids, expected.ids)
        pd.testing.assert_frame_equal(objects.table(), expected.table())


def test_clumps_are_doubted_until_they_are_parted():
    row = [(100, 12 + 14 * k) for k in range(10)]
    singles = [(20 + 30 * (k // 5), 20 + 30 * (k % 5)) for k in range(10)]
    ids = discs(singles + row, shape=(160, 160))
    example = Example(image := picture(ids > 0), *clicks_on(ids, image))
    with pytest.warns(
        MmnnWarning, match=r"1 object\(s\), with \d+ % .* count is too low.* too high"
    ):
        assert len(fit(example).with_objects(min_size=10).measure(image)[1]) == 11
    assert len(fit(example, objects=True).measure(image)[1]) == 20


def test_empty_glass_is_scored_once_and_spared_the_search(monkeypatch):
    searched = []
    search = surface.distance_inside
    monkeypatch.setattr(
        surface, "distance_inside", lambda *given: searched.append(1) or search(*given)
    )
    spec, (pixels, ids) = learned(touching_discs, "clicks").spec, touching_discs(0)
    # As in a volume or an older model. test_glass.py has the U-Net's slides.
    spec = spec.changed(splitting=None, objects=SADDLES_FROM_CLICKS.settings(8, 1, PLANE_SIDES))
    pixels = np.hstack([pixels, picture(np.zeros((160, 640)))])
    searched.clear()
    assert find(spec, as_image(pixels), tile=(1, 1, 160, 160)).select().count == ids.max()
    assert 1 <= len(searched) <= 2


def test_the_maps_show_depth_seeds_and_borders():
    image, ids = touching_discs(1)
    found = find(learned(touching_discs, "outlines").spec, as_image(image))
    objects = found.select()
    maps = object_maps(found.evidence, objects)
    shown = {name: np.asarray(values) for name, values in maps.items()}
    depth = distance_inside(ids[None], np.array([np.inf, 1, 1]), 20)[0]
    for name in ("depth", "depth by shape", "depth by look"):
        assert np.corrcoef(shown[name].ravel(), depth.ravel())[0, 1] > 0.8
    assert set(ids[shown["seeds"] > 0]) >= set(range(1, ids.max() + 1))
    assert depth[shown["borders"] > 0].mean() < 2


def test_distance_and_smoothing_agree_with_scipy():
    values = np.random.default_rng(0).normal(size=(9, 30, 41))
    smooth = ndi.gaussian_filter(values, (1, 2, 3), mode="nearest", truncate=3)
    assert gaussian(values, np.array([1.0, 2, 3])) == pytest.approx(smooth, abs=1e-6)
    means = [ndi.uniform_filter(v, (3, 7, 91), mode="constant") for v in (values, 1 + 0 * values)]
    assert box_mean(values, np.array([1, 3, 45])) == pytest.approx(np.divide(*means), abs=4e-3)
    classes, sides = np.digitize(smooth, [-0.05, 0.05]), np.array([2.5, 1, 1.2])
    expected = sum(ndi.distance_transform_edt(classes == k, sides) for k in (1, 2))
    assert distance_inside(classes, sides, 4) == pytest.approx(np.minimum(expected, 4), abs=1e-5)
