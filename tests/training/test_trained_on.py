from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage as ndi

from napari_mmnn import Example, fit, load
from napari_mmnn._model.trained_on import TrainedOn
from napari_mmnn._training.trained_on import count_annotations

SAVED = Path(__file__).parents[1] / "saved"


def discs():
    ids = np.zeros((64, 96), int)
    y, x = np.indices(ids.shape)
    for number, (row, column) in enumerate([(16, 16), (16, 48), (44, 30), (44, 76)], 1):
        ids[np.hypot(y - row, x - column) < 9] = number
    return (ids > 0) + np.random.default_rng(0).normal(0, 0.05, ids.shape), ids


def test_every_click_is_counted_though_only_some_become_neurons():
    image, ids = discs()
    points = np.random.default_rng(0).integers(0, 64, (300, 2))
    model = fit(Example(image, points, ids[tuple(points.T)] > 0))
    assert model.spec.trained_on == TrainedOn(images=1, clicks=300)


def test_masks_and_outlines_are_no_strokes():
    image, ids = discs()
    masks = fit([Example(image, gold=ids > 0)] * 2).spec
    assert masks.trained_on == TrainedOn(images=2, masks=2)
    outlines = fit(Example(image, gold=ids), objects=True).spec
    assert outlines.trained_on == TrainedOn(images=1, outlines=4)


@pytest.mark.parametrize(
    ("axes", "shape"), [("YX", (300, 520)), ("ZYX", (18, 20, 260)), ("TYX", (2, 20, 260))]
)
def test_strokes_are_counted_across_tiles(axes, shape):
    gold = np.random.default_rng(1).choice([-1, 0, 1], shape, p=[0.8, 0.1, 0.1])
    frames = gold if axes == "TYX" else [gold]
    strokes = sum(
        ndi.label(frame == class_id, np.ones((3,) * frame.ndim))[1]
        for frame in frames
        for class_id in (0, 1)
    )
    record = count_annotations([Example(np.zeros(shape), gold=gold, axes=axes)], outlined=False)
    assert record == TrainedOn(images=1, strokes=strokes, painted_pixels=int((gold >= 0).sum()))


def test_the_record_is_saved_and_is_unknown_for_earlier_versions():
    spec = load(SAVED / "auto-v3.mmnn.json").spec
    assert spec.trained_on == TrainedOn(images=1, clicks=2, strokes=2, painted_pixels=42)
    assert spec.with_answers(5).with_answers(2).trained_on.spot_check_answers == 7
    assert spec.identity() == spec.changed(trained_on=None).identity()
    assert load(SAVED / "auto-v2.mmnn.json").spec.with_answers(5).trained_on is None
