import numpy as np
import pytest
from reference import balanced_accuracy
from scenes import spots

from napari_mmnn import Example, MmnnError, evaluate, fit
from napari_mmnn._training.settings import Settings
from napari_mmnn._training.validation import score_held_back, score_on_gold


@pytest.mark.parametrize("objects", [[1, 1, 1, 1], [255] * 4, [3, 3, 9, 4]])
def test_scores_worked_by_hand(objects):
    # 3 true positives, 1 false negative, 2 false positives, 4 true negatives, 1 unannotated
    scores = evaluate([1, 1, 1, 0, 1, 1, 0, 0, 0, 0, 1], [*objects, 0, 0, 0, 0, 0, 0, -1])
    expected = {
        "balanced_accuracy": 17 / 24,
        "sensitivity": 3 / 4,
        "specificity": 4 / 6,
        "dice": 6 / 9,
        "iou": 3 / 6,
    }
    assert scores == pytest.approx(expected)


def test_several_classes():
    scores = evaluate([0, 0, 2, 7, 7, 7], [0, 0, 2, 2, 7, 7])
    assert scores == pytest.approx(
        {
            "balanced_accuracy": 5 / 6,
            "sensitivity": 3 / 4,
            "specificity": 7 / 8,
            "dice": 11 / 15,
            "iou": 7 / 12,
        }
    )


@pytest.mark.parametrize(
    ("predicted", "gold", "message"),
    [([0, 1], [0, 1, 1], "shape"), ([0, 1], [1, 1], "one class"), ([0.5, 1], [0, 1], "whole")],
)
def test_bad_input(predicted, gold, message):
    with pytest.raises(MmnnError, match=message):
        evaluate(predicted, gold)


def test_held_back_regions_expose_what_was_learnt_by_heart():
    rng = np.random.default_rng(0)
    image = rng.random((128, 128))
    gold = np.kron(rng.integers(0, 2, (8, 8)), np.ones((16, 16), int))
    examples = [Example(image, gold=gold)]
    model = fit(examples)
    seen = score_on_gold(model, examples)["balanced_accuracy"]
    assert seen == pytest.approx(balanced_accuracy(model.predict(image), gold))
    assert seen > 0.65
    assert score_held_back(examples, Settings())["balanced_accuracy"] < seen - 0.1


def test_held_back_regions_confirm_what_is_real():
    image, mask = spots()
    assert score_held_back([Example(image, gold=mask)], Settings())["iou"] > 0.9
    specks = np.full(mask.shape, -1)
    specks[20, 20], specks[50, 5] = 1, 0
    assert score_held_back([Example(image, gold=specks)], Settings()) is None


def test_a_mask_numbered_from_one_is_named_as_such():
    with pytest.raises(MmnnError, match="ids 1, 2 and no 0"):
        evaluate([[0, 1, 1]], [[1, 2, 2]])
