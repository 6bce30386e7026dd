import numpy as np
import pytest
from reference import balanced_accuracy
from scenes import CLASSES, POINTS, bean_example, beans, spots

from napari_mmnn import Example, MmnnWarning, fit


def test_one_click_a_class_carries_to_another_scene():
    model = fit(bean_example({(1, 2): 1, (2, 7): 1, (0, 0): 2}))
    assert (
        balanced_accuracy(model.predict(beans(1).image), np.array([0, 2, 7])[beans(1).gold]) > 0.94
    )


@pytest.mark.parametrize("preset", ["auto", "two-layer", "logical"])
def test_prototypes_alone_are_thresholded(preset):
    image, mask = spots()
    assert balanced_accuracy(fit(Example(image, POINTS[:1]), preset).predict(image), mask) > 0.93
    model = fit(bean_example({(2, 1): 2}), preset)
    assert balanced_accuracy(model.predict(beans().image), beans().gold == 2) > 0.85


def test_two_classes_with_no_background_share_the_image():
    image, mask = spots()
    assert (
        balanced_accuracy(fit(Example(image, POINTS, [7, 2])).predict(image), 2 + 5 * mask) > 0.95
    )


@pytest.mark.parametrize("gold", [False, True])
def test_a_correcting_click_takes_effect_and_spares_the_rest(gold):
    scene, rng = beans(), np.random.default_rng(1)
    example = bean_example({(1, 1): 2, (2, 2): 2, (0, 0): 2})
    points, classes = example.points.astype(int), example.classes
    strokes = (
        np.where(np.indices(scene.gold.shape)[0] % 16 == 0, scene.gold.astype(int), -1)
        if gold
        else None
    )
    labels = fit(Example(scene.image, points, classes, strokes)).predict(scene.image)
    for _ in range(5):
        wrong = rng.choice(np.argwhere(labels != scene.gold))
        points, classes = np.vstack([points, wrong]), np.append(classes, scene.gold[tuple(wrong)])
        labels = fit(Example(scene.image, points, classes, strokes)).predict(scene.image)
        assert np.array_equal(labels[tuple(points.T)], classes)
        assert np.mean(labels == scene.gold) > 0.96


def test_two_classes_on_one_pixel_do_not_wreck_the_rest():
    image, mask = spots()
    points = [*POINTS, [40, 70], [5, 50], [38, 66], [38, 66]]
    labels = fit(Example(image, points, [*CLASSES, 1, 0, 1, 0])).predict(image)
    assert np.mean(labels[:, :45] == mask[:, :45]) > 0.97


def test_many_clicks_of_one_class_do_not_drown_the_other():
    image, mask = spots()
    counters = np.random.default_rng(0).choice(np.argwhere(mask == 0), 60)
    assert (
        balanced_accuracy(
            fit(Example(image, [POINTS[0], *counters], [1] + [0] * 60)).predict(image), mask
        )
        > 0.93
    )


@pytest.mark.parametrize("preset", ["auto", "two-layer", "four-layer"])
def test_masks_alone_on_several_images(preset):
    model = fit([Example(beans(k).image, gold=beans(k).gold) for k in (0, 2)], preset)
    assert balanced_accuracy(model.predict(beans(1).image), beans(1).gold) > 0.96


def test_clicks_on_one_image_and_counter_clicks_on_another():
    (first, mask), (second, _) = spots(0), spots(1)
    model = fit([Example(first, POINTS[:1], [1]), Example(second, POINTS[1:], [0])])
    assert balanced_accuracy(model.predict(spots(2)[0]), mask) > 0.97


def test_masks_of_255_and_of_objects():
    image, mask = spots()
    numbered = mask * (1 + np.arange(96) // 2)
    for gold in (mask * 255, numbered, mask > 0, mask.astype(float)):
        assert (
            balanced_accuracy(fit(Example(image, POINTS, CLASSES, gold)).predict(image), mask)
            > 0.97
        )
    two = mask * (1 + (np.arange(96) > 45))
    with pytest.warns(MmnnWarning, match="objects of one class"):
        assert fit(Example(image, POINTS, CLASSES, two)).classes == (0, 1)
    assert fit(Example(image, POINTS, CLASSES, two), gold_ids="classes").classes == (0, 1, 2)
    assert fit(Example(image, gold=mask * 255)).classes == (0, 255)
    with pytest.warns(MmnnWarning, match="objects of one class"):
        assert fit(Example(image, gold=numbered)).classes == (0, 1)
    assert fit(
        Example(image, gold=mask * (1 + (np.arange(96) > 45))), gold_ids="objects"
    ).classes == (0, 1)


def test_unannotated_pixels_are_not_background():
    image, mask = spots()
    gold = np.full(mask.shape, -1)
    gold[18:22, 14:26], gold[50:54, 5:30] = 1, 0
    assert balanced_accuracy(fit(Example(image, gold=gold)).predict(image), mask) > 0.95


def test_real_nuclei(shared):
    from imageio.v3 import imread

    folder = shared / "data" / "dsb2018_fluo"
    (image, other), (mask, truth) = (
        [imread(p) for p in sorted((folder / part).iterdir())[:3:2]] for part in ("images", "masks")
    )
    assert (
        balanced_accuracy(fit(Example(image, gold=mask), normalise=True).predict(other), truth)
        > 0.85
    )


def test_the_object_may_be_what_fills_the_image():
    image, mask = spots()
    assert (
        balanced_accuracy(fit(Example(image, POINTS, 1 - CLASSES)).predict(image), 1 - mask) > 0.97
    )
