"""Synthetic scenes that are hard to count. They fail if a tuning or a feature is broken."""

import io
import json
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from object_scenes import blobs, clicks_on, discs, matched, picture, scattered, touching_discs
from scipy import ndimage as ndi

from napari_mmnn import Example, MmnnError, MmnnWarning, fit, load
from napari_mmnn._analysis.objects import find
from napari_mmnn._image.view import as_image
from napari_mmnn._samples import bean_clicks, beans_and_washers

SAVED = Path(__file__).parents[1] / "saved"


def clicked(image, ids):
    return fit(Example(image, *clicks_on(ids, image)), objects=True)


@pytest.mark.parametrize("name", ["learned-objects-v2", "learned-objects-v3"])
@pytest.mark.parametrize("source", ["clicks", "outlines"])
def test_a_saved_model_gives_the_objects_that_it_gave(name, source, tmp_path):
    saved = np.load(SAVED / f"{name}.npz")
    (tmp_path / "model.json").write_bytes(saved[f"{source} model"].tobytes())
    ids, table = load(tmp_path / "model.json").measure(saved["image"])
    assert np.array_equal(ids, saved[f"{source} ids"])
    expected = pd.read_csv(io.BytesIO(saved[f"{source} table"].tobytes()))
    assert table["confidence"].to_numpy() == pytest.approx(expected["confidence"], abs=0.005)


def test_objects_a_third_as_wide_as_the_clicked_ones_are_counted():
    large = [(32, 32), (32, 96), (96, 32), (96, 96), (160, 32)]
    small = [(140 + 32 * (k // 2), 80 + 28 * (k % 2)) for k in range(4)]
    ids = discs(large + small, [24] * 5 + [8] * 4, (192, 128))
    image = picture(ids > 0)
    assert matched(clicked(image, ids).measure(image)[0], ids) == 1


def test_outlines_teach_that_a_faint_line_splits_objects_with_no_neck():
    halves = [(24 + 40 * (k // 4), 24 + 40 * (k % 4) + side) for k in range(12) for side in (-4, 4)]
    ids = discs(halves, 12, (128, 168))
    lines = (ids > 0) & (ndi.maximum_filter(ids, (1, 2)) != ndi.minimum_filter(ids, (1, 2)))
    image = picture((ids > 0) - 0.3 * lines)
    model = fit(Example(image, gold=ids), objects=True)
    assert matched(model.measure(image.T)[0], ids.T) > 0.9


def test_specks_as_bright_as_the_objects_are_not_counted():
    ids = discs(scattered(0, (90, 200), 26, 12), 7, (180, 200))
    debris = np.zeros(ids.shape, bool)
    debris[100:170:14, 10:200:16] = True
    debris = ndi.binary_dilation(debris, np.ones((2, 3)))
    image = picture((ids > 0) | debris)
    points, classes = clicks_on(ids[:90], image[:90])
    assert matched(fit(Example(image, points, classes), objects=True).measure(image)[0], ids) == 1


def test_outlines_do_not_swell_with_a_brighter_stain():
    centres = [(20 + 32 * (k // 6), 20 + 32 * (k % 6)) for k in range(18)]
    ids = discs(centres, 7, (104, 200))
    gains = np.append(0, np.where(np.arange(18) < 12, 1, 3))[ids]
    noise = np.random.default_rng(0).normal(0, 8, ids.shape)
    image = (100 + 500 * ndi.gaussian_filter(gains * 1.0, 2) + noise).astype(np.uint16)
    points = [*centres[:5], (4, 4), (36, 36), (36, 100), (20, 68), (20, 32)]
    found, table = fit(Example(image, points, [1] * 5 + [0] * 5), objects=True).measure(image)
    areas = table["pixels"].to_numpy()[found[tuple(np.transpose(centres))] - 1]
    assert len(table) == 18
    assert np.median(areas[12:]) / np.median(areas[:12]) == pytest.approx(1, abs=0.1)


def nuclei_with_foci():
    middles = np.array([(45, 45), (45, 130), (125, 50), (125, 135)])
    offsets = np.array([(-14, -12), (-14, 10), (14, -12), (16, 10), (0, 20), (0, -21)])
    spots = (middles[:, None] + offsets).reshape(-1, 2)
    nuclei = discs(middles, 32, (170, 180))
    foci = discs(spots, 3, nuclei.shape)
    image = np.stack([picture(nuclei > 0), picture(foci > 0, 1)])
    points = [*middles, *spots[::5], (85, 90), (5, 5), (85, 5), (165, 90)]
    return image, Example(image, points, np.repeat([1, 2, 0], [4, 5, 4]), axes="CYX")


def test_each_class_has_its_own_size():
    image, example = nuclei_with_foci()
    model = fit(example, objects=True).with_objects(inside={2: 1})
    settings = model.object_settings
    assert settings["radius"] == pytest.approx(32, rel=0.35)
    assert settings["radius"] * settings["class_scales"][2] == pytest.approx(3, rel=0.4)
    table = model.measure(image, "CYX")[1]
    assert table.loc[table["class"] == 1, "children"].tolist() == [6] * 4
    assert len(table) == 4 + 24


def test_tiles_give_the_objects_of_the_whole_with_several_sizes():
    image, example = nuclei_with_foci()
    spec = fit(example, objects=True).spec
    whole = find(spec, as_image(image, "CYX")).select()
    tiled = find(spec, as_image(da.from_array(image), "CYX"), tile=(1, 1, 100, 64)).select()
    assert np.bincount(whole.classes).tolist() == [0, 4, 24]
    assert np.array_equal(tiled.ids, whole.ids)
    pd.testing.assert_frame_equal(tiled.table(), whole.table())


def test_the_depth_and_the_confidence_move_the_count():
    image, ids = touching_discs(0)
    model = clicked(image, ids)
    depth = model.object_settings["split_depth"]

    def count(**settings):
        return find(model.with_objects(**settings).spec, as_image(image)).select().count

    assert count(split_depth=100) < count() == count(split_depth=depth / 2) == ids.max()
    assert count(min_confidence=1.01) == 0


def test_a_damaged_perceptron_is_refused(tmp_path):
    text = np.load(SAVED / "learned-objects-v3.npz")["clicks model"].tobytes().decode()
    document = json.loads(text)
    document["splitting"]["pairs"]["hidden"].pop()
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(MmnnError, match="a weight for each feature"):
        load(tmp_path / "model.json")


def test_a_count_of_objects_unlike_the_clicked_ones_gets_a_warning():
    image, ids = touching_discs(0)
    model = clicked(image, ids)
    model.measure(image)  # a warning would be an error
    ragged = picture(blobs(ids.shape, 0, classes=3, sigma=1.5) == 1)
    with pytest.warns(MmnnWarning, match=r"unsure of \d+ of \d+ objects"):
        model.measure(ragged)


def test_thin_rings_beside_solid_objects_are_counted_whole():
    scene = beans_and_washers()
    model = fit(Example(scene.image, *bean_clicks(scene)), objects=True)
    found = model.measure(scene.image)[1]["class"].value_counts().to_dict()
    assert found == {k: ndi.label(scene.gold == k)[1] for k in (1, 2)}
