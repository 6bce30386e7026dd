"""Skipping the empty glass of a slide changes no label, and loses no cell."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import ndimage as ndi

from napari_mmnn import Example, Model, fit, run_batch
from napari_mmnn._analysis.objects import find
from napari_mmnn._features.survey import Marks, Survey
from napari_mmnn._image.glass import GlassMap, find_glass
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import trimmed
from napari_mmnn._image.view import as_image
from napari_mmnn._kernels.squares import square_statistics
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._objects.corrections import Corrections

LEVEL, NOISE = 1000, 20
TISSUE = [(40, 40), (50, 130), (120, 80), (160, 160)]
# On the corner of four squares, on the border between two chunks, and in the image's corner.
LONE = [(512, 320), (300, 1024), (763, 1270)]


@pytest.fixture(autouse=True)
def small_slides(monkeypatch):
    monkeypatch.setattr("napari_mmnn._image.glass.SMALLEST_SLIDE", 2**19)


def scene(shape, cells, contrast=600, seed=0):
    pixels = np.random.default_rng(seed).normal(LEVEL, NOISE, shape)
    y, x = np.ogrid[: shape[0], : shape[1]]
    for row, column in cells:
        pixels += contrast * (np.hypot(y - row, x - column) < 7)
    return pixels.astype(np.uint16)


@cache
def trained(objects=False, contrast=600):
    points = [*TISSUE[:3], (90, 30), (20, 90), (150, 120)]
    example = Example(scene((200, 200), TISSUE, contrast), points, [1, 1, 1, 0, 0, 0])
    return fit(example, objects=objects, normalise=False)


def unskipped(model):
    return Model(model.spec.changed(skips_glass=False))


def skipped_share(model, pixels):
    predictor = Predictor(model.spec, as_image(pixels))
    corners = [(y, x) for y in range(0, 768, 64) for x in range(0, 1280, 64)]
    plane = slice(0, 1), slice(0, 1)
    boxes = [(*plane, slice(y, y + 64), slice(x, x + 64)) for y, x in corners]
    return np.mean([predictor.skips(box) for box in boxes])


@pytest.mark.parametrize("objects", [False, True])
def test_lone_cells_on_the_glass_are_counted(objects):
    slide = scene((768, 1280), TISSUE + LONE, seed=1)
    model = trained(objects)
    assert 0.2 < skipped_share(model, slide) < 1
    table = model.measure(slide)[1]
    found = sorted(table[["y (px)", "x (px)"]].to_numpy().tolist())
    assert np.allclose(found, sorted(TISSUE + LONE), atol=1.5)
    assert table.equals(unskipped(model).measure(slide)[1])


@pytest.mark.parametrize("contrast", [60, 350, 600])
def test_whatever_the_model_would_label_is_labelled(contrast):
    """Spots from one pixel up, from far below the noise to above the clicked cells."""
    model = trained(contrast=contrast)
    slide = scene((768, 1280), [], seed=2).astype(float)
    for row, side in enumerate([1, 3, 8, 20]):
        for column, height in enumerate([-60, 8, 16, 30, 60, 120, 700]):
            y, x = 30 + 61 * row, 30 + 170 * column
            slide[y : y + side, x : x + side] += height
    slide = slide.astype(np.uint16)
    labels = model.predict(slide)
    assert labels.any()
    assert skipped_share(model, slide) > 0.1 or contrast == 60  # too near the noise to skip any
    assert np.array_equal(labels, unskipped(model).predict(slide))


def test_a_batch_counts_the_same_on_a_slide_with_whole_chunks_of_glass(tmp_path):
    cells = [*TISSUE, (500, 3300)]
    zarr.create_array(tmp_path / "slide.zarr", data=scene((640, 3400), cells, seed=5))
    files = run_batch(trained(objects=True), tmp_path / "slide.zarr", tmp_path / "out")
    table = pd.read_csv(files["objects.csv"])
    assert np.allclose(table[["y (px)", "x (px)"]], cells, atol=1.5)
    assert pd.read_csv(files["areas.csv"])["pixels"].sum() == 640 * 3400


def test_scores_do_not_depend_on_the_tiles():
    predictor = Predictor(trained().spec, as_image(scene((768, 1280), LONE, seed=3)))
    whole = predictor.region(Predictor.margins, np.float32, 1, predictor.image.whole)
    box = slice(0, 1), slice(0, 1), slice(333, 590), slice(101, 350)
    assert np.array_equal(predictor.margins(box), whole[:, 0, :, *box[2:]])
    assert len(np.unique(whole[..., :64, :64])) == 1


def test_glass_is_not_skipped_if_it_is_what_the_user_wants():
    example = Example(scene((200, 200), TISSUE), [(90, 30), TISSUE[0]], [1, 0])
    model = fit(example, normalise=False)
    slide = scene((768, 1280), TISSUE, seed=4)
    assert skipped_share(model, slide) == 0
    assert model.predict(slide)[400:].all()


def test_a_cell_fainter_than_the_noise_and_a_missing_pixel_are_not_empty():
    glass = find_glass([scene((256, 256), [])[None]])
    pixels = scene((64, 256), [(24, 88)], contrast=NOISE).astype(np.float32)
    pixels[5, 200] = np.nan
    assert glass.empty_squares(pixels[None]).tolist() == [[True, False, True, False]]


def test_tissue_and_a_filled_area_are_no_sample_of_glass():
    texture = ndi.gaussian_filter(np.random.default_rng(0).normal(0, 1, (1, 256, 256)), (0, 3, 3))
    assert find_glass([texture, np.full((1, 256, 256), 255, np.uint8)]) is None


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16])
@pytest.mark.parametrize("interleaved", [False, True])
def test_the_statistics_of_squares_are_those_of_their_blocks(dtype, interleaved):
    pixels = np.random.default_rng(0).integers(200, 256, (128, 192, 3)).astype(dtype)
    pixels = np.moveaxis(pixels, -1, 0) if interleaved else np.moveaxis(pixels, -1, 0).copy()
    means, extremes = square_statistics(pixels)
    assert np.allclose(means, pixels.reshape(3, 2, 64, 3, 64).mean(axis=(2, 4)))
    for side, found in zip([1, 2, 4, 8, 16], extremes, strict=True):
        blocks = pixels.reshape(3, 2, 64 // side, side, 3, 64 // side, side).mean(axis=(3, 6))
        expected = np.abs(blocks - means[:, :, None, :, None]).max(axis=(2, 4))
        assert np.allclose(found, expected, atol=1e-4)


def test_a_box_is_trimmed_to_the_strips_that_hold_something():
    rng = np.random.default_rng(0)
    box = slice(0, 1), slice(0, 1), slice(10, 110), slice(20, 95)
    for count in [0, *[1, 2, 3] * 20]:
        y, x = rng.integers(10, 110, count), rng.integers(20, 95, count)
        mask = np.zeros((1, 1, 120, 120), bool)
        mask[0, 0, y, x] = True
        part = trimmed(box, lambda part, mask=mask: not mask[part].any(), 8)
        assert (part is None) == (count == 0)
        for span, places in zip(part[2:], (y, x), strict=True) if part else ():
            assert 0 <= places.min() - span.start < 8
            assert 0 < span.stop - places.max() <= 8


def test_tiles_that_are_partly_glass_give_the_objects_of_the_whole_image():
    """One cell lies across two tiles, one is in the last row, and one is painted on bare glass."""
    slide = as_image(scene((768, 1280), [(40, 40), (300, 640), (763, 1270)], seed=6))
    paint = SparseArray((768, 1280), np.uint8)
    paint[700:712, 100:112] = 2
    model = trained(objects=True)
    tiled = find(model.spec, slide, tile=(1, 1, 768, 640)).select(None, Corrections(paint))
    whole = find(unskipped(model).spec, slide).select(None, Corrections(paint))
    assert tiled.count == 4
    assert np.array_equal(tiled.ids, whole.ids)
    pd.testing.assert_frame_equal(tiled.table(), whole.table(), rtol=1e-9)


def test_the_overview_has_the_pixels_of_the_slide_once_all_are_read():
    pixels = scene((1030, 2100), [])
    squares = GlassMap(as_image(pixels), find_glass([pixels[None, :256, :256]]))
    squares.empty_around((slice(0, 1), slice(0, 1), slice(0, 64), slice(0, 2100)), 0)
    assert squares.overview() is None
    squares.empty_around(squares.image.whole, 0)
    assert np.array_equal(squares.overview().data[0], pixels[::3, ::3])


@pytest.mark.parametrize("is_filled", [False, True])
def test_training_samples_the_tissue_of_a_slide_that_is_mostly_glass(is_filled):
    pixels = np.full((2048, 2048), LEVEL, np.uint16) if is_filled else scene((2048, 2048), [])
    texture = ndi.gaussian_filter(np.random.default_rng(0).normal(0, 1000, (512, 1024)), 3)
    pixels[1280:1792, 256:1280] = 600 + texture.clip(-500)
    marks = Marks(np.array([[0, 0, 1500, 500]]), np.array([1]))
    (boxes,) = Survey([as_image(pixels)], [marks], slicewise=False, normalise=False).boxes
    on_tissue = {(y.start, x.start) for *_, y, x in boxes if pixels[y, x].mean() < 800}
    assert len(on_tissue) == 8  # all that there are; an even sample has two
    assert len(boxes) == 16
