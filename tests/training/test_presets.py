import numpy as np
import pytest
import reference
from reference import balanced_accuracy
from scenes import CLASSES, POINTS, bean_example, beans, spots, spots_example

from napari_mmnn import Example, fit, load

PAIRS = {(1, 1): 1, (2, 2): 1, (0, 0): 2}
PAPER = [
    ("two-layer", {(1, 1): 1, (2, 0): 1, (0, 0): 1}, [3, 1]),
    ("thresholded-join", PAIRS, [4, 2, 1]),
    ("three-layer", PAIRS, [4, 2, 1]),
    ("four-layer", {(1, 1): 2, (2, 0): 1, (0, 0): 2}, [5, 2, 2, 1]),
    ("four-layer", {(1, 1): 3, (2, 0): 2, (0, 0): 2}, [7, 3, 2, 1]),
]


@pytest.mark.parametrize(("preset", "counts", "widths"), PAPER)
def test_the_papers_networks_reach_96_percent_on_a_second_scene(preset, counts, widths):
    scene, other, joins = beans(0, 512), beans(1, 512), counts is PAIRS
    model = fit(bean_example(counts, scene.gold if joins else scene.gold == 1, scene), preset)
    assert [len(weights) for weights in model.weights] == widths
    assert (
        balanced_accuracy(model.predict(other.image), other.gold > 0 if joins else other.gold == 1)
        > 0.96
    )


def test_two_layers_on_clicks_are_the_papers_formula():
    image = spots()[0]
    features = reference.discs(image[None].astype(float), 3)
    first = np.stack(
        [
            reference.similarity(features, features[y, x], strictness=5)
            for y, x in spots_example().points.astype(int)
        ],
        -1,
    )
    z = reference.similarity(first, [1, -1], strictness=5)
    model = fit(spots_example(), "two-layer")
    assert np.allclose(model.responses(image)["output"], 1 / (1 + np.exp(-5000 * z)), atol=2e-3)
    assert model.threshold == 0.5
    assert np.array_equal(model.predict(image), z > 0)
    assert np.array_equal(model.with_threshold(0.9).predict(image), 5000 * z > np.log(9))


def test_without_a_gold_standard_clicks_are_joined_by_or():
    example = bean_example({(1, 1): 1, (2, 0): 3, (0, 0): 3})
    model = fit(example, "two-layer")
    *first, wanted, unwanted, _ = model.responses(example.image).values()
    assert np.array_equal(unwanted, np.max(first[1:], axis=0))
    assert np.mean(model.predict(example.image) == (wanted > unwanted)) > 0.999


def test_the_logical_network_is_an_or_with_a_veto():
    example = bean_example({(1, 1): 2, (0, 0): 2})
    similarities = list(fit(example, "two-layer").responses(example.image).values())[:4]
    a, b, c, d = (response > np.float32(0.01) for response in similarities)
    assert (c | d)[a | b].any()
    assert np.array_equal(
        fit(example, "logical", threshold=0.01).predict(example.image), (a | b) & ~(c | d)
    )


def test_initial_weights_are_the_papers():
    four = fit(bean_example({(1, 1): 2, (0, 0): 3}), "four-layer", optimiser="none")
    assert [w.tolist() for w in four.weights[1:]] == [
        [[1, 1, 0, 0, 0], [0, 0, 1, 1, 1]],
        [[1, 0], [0, 1]],
        [[1, -1]],
    ]
    three = fit(bean_example(PAIRS, beans().gold), "three-layer")
    assert (three.weights[1] != 0).tolist() == [
        [True, False, True, False],
        [False, True, False, True],
    ]


def test_the_thresholded_join_joins_finished_segmentations():
    responses = fit(bean_example(PAIRS, beans().gold), "thresholded-join").responses(beans().image)
    for kind in (1, 2):
        assert balanced_accuracy(responses[f"kind {kind}"], beans().gold == kind) > 0.9
        assert set(np.unique(responses[f"kind {kind}"])) == {0, 1}


def test_a_custom_mixed_network_with_a_trained_first_layer():
    example = bean_example({(1, 1): 1, (2, 2): 1, (0, 0): 1}, beans().gold)
    layers = [
        {"width": 6, "strictness": 3, "trained": True},
        {"width": 5, "similarity": "inner", "activation": "relu"},
        {"width": 4, "similarity": "jaccard", "activation": "sigmoid", "trained": False},
        {"similarity": "inner"},
    ]
    start, model = fit(example, layers, optimiser="none"), fit(example, layers, rate=0.01)
    assert [w.shape[0] for w in model.weights] == [6, 5, 4, 2]
    assert [
        not np.array_equal(a, b) for a, b in zip(start.weights, model.weights, strict=True)
    ] == [True, True, False, True]
    assert balanced_accuracy(model.predict(beans(1).image), beans(1).gold) > 0.93


def test_typed_weights_are_used_and_a_low_output_is_turned_round():
    image, mask = spots()
    model = fit(
        spots_example(gold=mask), [{"strictness": 5}, {"weights": [[-0.4, 0.7]], "trained": False}]
    )
    assert model.weights[1].tolist() == [[-0.4, 0.7]]
    assert model.responses(image)["output"][20, 20] < model.threshold
    assert balanced_accuracy(model.predict(image), mask) > 0.97
    assert fit(spots_example(), "two-layer", weights={2: [[0.457, -0.413]]}).weights[
        1
    ].tolist() == [[0.457, -0.413]]


def test_a_small_class_is_not_subsampled_away():
    image, gold = np.random.default_rng(0).normal(50, 3, (600, 600)), np.zeros((600, 600), int)
    image[303:306, 303:306], gold[303:306, 303:306] = 200, 1
    assert (
        balanced_accuracy(
            fit(Example(image, gold=gold), "two-layer", radius=1).predict(image), gold
        )
        > 0.99
    )


@pytest.mark.parametrize("optimiser", ["backpropagation", "finite-differences", "annealing"])
def test_a_trained_output_is_high_on_the_object_whatever_the_start(optimiser):
    image, mask = spots()
    example = Example(image, POINTS, CLASSES, gold=mask)
    model = fit(example, "two-layer", weights={2: [[-1, 1]]}, optimiser=optimiser, steps=3)
    output = model.responses(image)["output"]
    assert np.mean((output > model.threshold) == mask) > 0.97


@pytest.mark.parametrize("preset", ["auto", "two-layer"])
def test_a_stopped_model_says_so_after_loading(preset, tmp_path):
    def stop(done, total):
        raise KeyboardInterrupt

    image, mask = spots()
    example = Example(image, POINTS, CLASSES, gold=mask)
    fit(example, preset, progress=stop).save(tmp_path / "m.json")
    assert load(tmp_path / "m.json").spec.stopped
    assert not fit(example, preset, steps=2).spec.stopped
