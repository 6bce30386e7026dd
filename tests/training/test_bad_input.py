import numpy as np
import pytest
from scenes import CLASSES, POINTS, spots, spots_example

from napari_mmnn import Example, MmnnError, MmnnWarning, fit

IMAGE, MASK = spots()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no points and no gold standard"),
        ({"points": [[20, 96]]}, r"Point 1 at \(20, 96\) is outside"),
        ({"points": [[1, 1], [-1, 5]]}, "Point 2 .* is outside"),
        ({"points": [[np.nan, 5]]}, "outside"),
        ({"points": [[1, 2, 3]]}, "a column for each of the axes YX"),
        ({"points": POINTS, "classes": [1]}, "2 points and 1 classes"),
        ({"points": POINTS, "classes": [1, -1]}, "whole numbers"),
        ({"points": POINTS, "classes": [1.5, 0]}, "whole numbers"),
        ({"points": POINTS, "classes": [0, 0]}, "only counter-prototypes"),
        ({"gold": MASK.T}, r"shape \(96, 64\) and the image has \(64, 96\)"),
        ({"gold": MASK * 0}, "only one class"),
        ({"gold": MASK * 0 + 1, "points": POINTS, "classes": CLASSES}, "only one class"),
        ({"gold": MASK / 2}, "fractions"),
        ({"axes": "ZYX"}, "give 2 letters"),
        ({"axes": "YQ"}, "not valid"),
        ({"spacing": (1, 0)}, "positive number"),
        ({"image": IMAGE * 1j}, "real numbers"),
        ({"image": IMAGE[:0]}, "empty"),
        ({"image": IMAGE[0]}, "2 to 5 axes"),
    ],
)
def test_bad_examples(arguments, message):
    with pytest.raises(MmnnError, match=message):
        fit(Example(**{"image": IMAGE} | arguments))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "five-layer"}, "'preset' is not valid"),
        ({"radius": 10**6}, "'radius' is not valid.*32"),
        ({"radius": 2.5}, "'radius' is not valid"),
        ({"strictness": 0}, "'strictness' is not valid.*greater than 0"),
        ({"slope": float("nan")}, "'slope' is not valid"),
        ({"raduis": 2}, "no parameter 'raduis'"),
        ({"colour": "hsv"}, "needs an RGB image"),
        ({"threshold": 1.5}, "between 0 and 1"),
        ({"weights": {2: [[1, 2, 3]]}}, r"1 row\(s\) of 2 numbers"),
        ({"weights": {5: [[1]]}}, "no layer 5"),
        ({"preset": "three-layer"}, "two kinds of object"),
        ({"preset": []}, "needs layers"),
        ({"preset": [{}]}, "one neuron for each class"),
        ({"preset": [{}, {"width": 3}]}, "last layer has 3"),
        ({"preset": [{"width": 9}, {}]}, "one neuron for each point"),
        ({"preset": [{}, {"width": 10**6}, {}]}, "4096"),
        ({"preset": [{}, {"width": 4000}, {"width": 4000}, {}]}, "4,000,000 weights"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(MmnnError, match=message) as caught:
        fit(spots_example(), **{"preset": "two-layer"} | options)
    assert "\n" not in str(caught.value)


def test_a_ball_past_the_limit():
    with pytest.raises(MmnnError, match="features, past the limit"):
        fit(Example(np.zeros((4, 9, 9)), [[1, 1, 1]], axes="ZYX"), "two-layer", radius=30)


def test_images_of_different_kinds():
    with pytest.raises(MmnnError, match="different numbers of channels"):
        fit([spots_example(), Example(np.dstack([IMAGE, IMAGE, IMAGE // 2]), POINTS)])
    with pytest.warns(MmnnWarning, match="Image 2 is unlike the first"):
        fit([spots_example(), Example(IMAGE.astype(np.uint16), POINTS)])


def test_a_parameter_with_no_effect_is_pointed_out():
    with pytest.warns(MmnnWarning, match="'radius' has no effect"):
        fit(spots_example(), radius=4)


def test_a_mask_that_is_inverted_or_numbered_from_one():
    with pytest.warns(MmnnWarning, match="not inverted"):
        fit(spots_example(gold=255 * (1 - MASK)), steps=1)
    with pytest.raises(MmnnError, match="ids 1, 2 and no 0"):
        fit(spots_example(gold=MASK + 1))
