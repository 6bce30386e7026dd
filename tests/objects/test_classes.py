import numpy as np
import pytest
from object_scenes import any_spec, discs, scattered
from sklearn.datasets import load_wine
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from napari_mmnn import MmnnError, MmnnWarning, Model, MultisetClassifier, load
from napari_mmnn._analysis.analysis import Analysis
from napari_mmnn._analysis.marks import Marks
from napari_mmnn._image.view import as_image

BROWN, BLUE = (120, 70, 40), (110, 130, 200)


def stained(seed):
    """Nuclei of any size and darkness, of which every fourth is brown."""
    rng, centres = np.random.default_rng(seed), scattered(seed, (160, 160), 20, 32)
    ids, brown = discs(centres, rng.uniform(5, 9, 32), (160, 160)), np.arange(32) % 4 == 0
    colours = np.where(brown[:, None], BROWN, BLUE) * rng.uniform(0.6, 1.2, (32, 1))
    image = np.vstack([(235, 230, 225), colours])[ids] + rng.normal(0, 4, (160, 160, 3))
    return np.clip(image, 0, 255).astype(np.uint8), ids, centres, np.where(brown, "brown", "blue")


def classed():
    image, ids, centres, kinds = stained(0)
    return Model(any_spec()).with_object_classes(image, centres[:5], kinds[:5], instances=ids)


def test_a_few_clicks_class_the_objects_of_another_image_and_give_their_shares(tmp_path):
    classed().save(tmp_path / "model.json")
    model, (image, ids, _, kinds) = load(tmp_path / "model.json"), stained(1)
    rows = model.measure(image, instances=ids)[1]
    assert rows["object class"].tolist() == kinds.tolist()
    assert stained(0)[3][rows["decided by"] - 1].tolist() == kinds.tolist()
    shares = Analysis(model.spec, as_image(image), Marks(instances=ids)).shares
    assert shares.to_numpy().tolist() == [["brown", 8, 0.25], ["blue", 24, 0.75]]


def test_a_clicked_object_is_decided_by_its_own_click():
    image, ids, *_ = stained(0)
    rows = classed().measure(image, instances=ids)[1][:5]
    assert rows["decided by"].tolist() == [1, 2, 3, 4, 5]
    assert rows["likeness"].tolist() == pytest.approx([1] * 5, abs=1e-3)


def test_objects_are_classed_by_shape_where_their_colours_are_alike():
    y, x = np.indices((40, 320))
    cell, long = x // 40, x // 40 % 2 == 1
    ids = (cell + 1) * (
        np.hypot((y - 20) * (1 + 2 * long), x % 40 - 20) < (8 + cell / 2) * 1.5**long
    )
    image = 100 * (ids > 0) + np.random.default_rng(0).normal(50, 3, ids.shape)
    points, kinds = [(20, 20 + 40 * k) for k in (0, 1, 6, 7)], ["round", "long"] * 2
    model = Model(any_spec()).with_object_classes(image, points, kinds, instances=ids)
    assert model.measure(image, instances=ids)[1]["object class"].tolist() == kinds * 2


def test_clicks_that_miss_and_images_that_differ_are_not_passed_over():
    (image, ids, centres, kinds), model = stained(0), Model(any_spec())
    with pytest.warns(MmnnWarning, match="1 click"):
        model.with_object_classes(image, [*centres[:2], (0, 0)], kinds[:3], instances=ids)
    with pytest.raises(MmnnError, match="marked as 'blue'"):
        model.with_object_classes(image, [centres[0], (0, 0)], kinds[:2], instances=ids)
    with pytest.raises(MmnnError, match="two kinds"):
        model.with_object_classes(image, centres[1:3], kinds[1:3], instances=ids)
    with pytest.raises(MmnnError, match="same channels"):
        classed().measure(image[..., 0], instances=ids)
    with pytest.raises(MmnnError, match="pixel size"):
        classed().measure(image, instances=ids, spacing=(0.5, 0.5))


@parametrize_with_checks([MultisetClassifier()])
def test_the_classifier_is_a_scikit_learn_estimator(estimator, check):
    check(estimator)


@pytest.mark.parametrize("most", [1500, 30])
def test_the_classifier_needs_no_scaling_and_learns_from_rows_without_a_neuron(most):
    rows, kinds = load_wine(return_X_y=True)
    assert cross_val_score(MultisetClassifier(max_examples=most), rows, kinds, cv=3).mean() > 0.93
