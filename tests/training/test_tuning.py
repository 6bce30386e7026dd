"""Synthetic scenes that are hard enough to need `auto`'s constants.

Each has an IoU that the tuning must reach, and a way to break the tuning that must then miss it.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage as ndi

from napari_mmnn import Example, Model, fit
from napari_mmnn._features.source import FeatureSource
from napari_mmnn._image.view import as_image
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.build import build_auto
from napari_mmnn._training.auto.ridge import MOST_NEURONS
from napari_mmnn._training.auto.tuning import TUNING
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import Settings

SIDE = 128
Y, X = np.indices((SIDE, SIDE))


def discs(radius, period, shift=0):
    middle = period // 2
    return np.hypot((Y + shift) % period - middle, (X + shift) % period - middle) < radius


def blotches(rng, width):
    values = ndi.gaussian_filter(rng.normal(size=(SIDE, SIDE)), width)
    return values / values.std()


@cache
def scene(name, seed):
    """A (C, Y, X) image and its mask."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(SIDE, SIDE))
    if name == "noisy":
        mask = discs(13, 43)
        channels = [mask + 1.5 * noise]
    elif name == "useless channels":
        mask = discs(9, 43)
        channels = [mask + 0.2 * noise, *(blotches(rng, 3) for _ in range(4))]
    elif name == "uneven light":
        mask = discs(5, 26)
        channels = [mask + blotches(rng, 14) + 0.1 * noise]
    elif name == "rare":
        mask = discs(6, 64)
        channels = [ndi.gaussian_filter(1.0 * mask, 1.5) + 0.17 * blotches(rng, 2) + 0.05 * noise]
    elif name == "unpainted debris":
        mask = discs(9, 64)
        fibres = abs(Y - 64 - 5 * np.sin(X / 9)) < 2
        channels = [mask + 1.5 * fibres + 0.05 * noise]
    elif name == "unequal brightness":
        mask = discs(9, 64)
        brightness = np.array([[1, 0.7], [1.4, 2]])[Y // 64, X // 64]
        channels = [mask * brightness + 0.05 * noise]
    return np.array(channels, np.float32), mask


def clicks(mask, count, rng):
    rooms = [ndi.binary_erosion(region, iterations=3) for region in (~mask, mask)]
    points = np.vstack([rng.choice(np.argwhere(room), count) for room in rooms])
    return {"points": points, "classes": np.repeat([0, 1], count)}


def strokes():
    """One across a disc at (32, 32), and one on the background beside it."""
    paint = np.full((SIDE, SIDE), -1)
    paint[31:34, 28:37] = 1
    paint[15:18, 20:108] = 0
    return {"gold": paint}


def iou(name, how, tuning):
    results = []
    for seed in range(3):
        image, mask = scene(name, seed)
        marks = strokes() if how == "strokes" else clicks(mask, how, np.random.default_rng(seed))
        annotations = Annotations([Example(image, axes="CYX", **marks)], Settings())
        labels = Model(build_auto(annotations, Monitor(), tuning)).predict(image, axes="CYX") > 0
        results.append((labels & mask).sum() / (labels | mask).sum())
    return np.mean(results)


def scaled(coefficients, factor):
    return {name: tuple(factor * np.array(values)) for name, values in coefficients.items()}


def with_strokes(**constants):
    return {"strokes": TUNING.strokes._replace(**constants)}


REVERSED_PRIORS = {
    name: {level: -5 * prior for level, prior in priors.items()}
    for name, priors in TUNING.filter_priors.items()
}
NO_WEIGHTING = {"statistic_weights": scaled(TUNING.statistic_weights, 0)}


@pytest.mark.parametrize(
    ("name", "how", "least_iou", "broken"),
    [
        ("noisy", 1, 0.76, NO_WEIGHTING),
        ("noisy", 8, 0.83, {"dropped_share": 0.9}),
        ("useless channels", 1, 0.95, {"smoothing": ()}),
        ("useless channels", 8, 0.97, NO_WEIGHTING),
        ("uneven light", 1, 0.73, NO_WEIGHTING),
        ("uneven light", 8, 0.8, {"smoothing": ((1, 1e6), (4, 1e6), (16, 1e6))}),
        ("rare", 1, 0.5, {"filter_priors": REVERSED_PRIORS}),
        ("rare", 8, 0.75, {"bias": scaled(TUNING.bias, 0), "click_bias": {}}),
        ("rare", 8, 0.75, {"log_ridge": (3, 0, 0, 0), "click_bias": {}}),
        ("rare", 3, 0.75, {"click_bias": {}}),
        ("rare", "strokes", 0.77, with_strokes(object_bias={"constant": 0.5})),
        ("unpainted debris", "strokes", 0.62, with_strokes(log_unlabelled_weight=-20)),
        ("unpainted debris", "strokes", 0.62, with_strokes(novelty_penalty=0)),
        ("unequal brightness", "strokes", 0.92, with_strokes(object_bias={"constant": -0.5})),
    ],
)
def test_the_tuning_reaches_what_a_broken_one_misses(name, how, least_iou, broken):
    assert iou(name, how, TUNING) > least_iou
    assert iou(name, how, replace(TUNING, **broken)) < least_iou


def test_strokes_draw_a_rare_class_at_its_true_size():
    for seed in range(3):
        image, mask = scene("rare", seed)
        labels = fit(Example(image, axes="CYX", **strokes())).predict(image, axes="CYX")
        assert labels.sum() == pytest.approx(mask.sum(), rel=0.2)


def test_a_short_stroke_corrects_long_ones():
    image, mask = scene("unpainted debris", 0)
    paint = strokes()["gold"]
    paint[100:122, 50:78] = 0
    paint[63:66, 55:59] = 0  # on the fibre
    labels = fit(Example(image, gold=paint, axes="CYX")).predict(image, axes="CYX") > 0
    assert not labels[paint == 0].any()
    assert (labels & mask).sum() / (labels | mask).sum() > 0.85


@pytest.mark.parametrize("scale", [1, 4])
def test_a_neuron_for_an_unpainted_pixel_knows_its_place(scale):
    images = [np.zeros((1, SIDE, SIDE), np.float32), scene("unpainted debris", 0)[0]]
    examples = [Example(images[0], [[5, 5]], [0], axes="CYX")]
    examples.append(Example(images[1], axes="CYX", **strokes()))
    spec = fit(examples, scale=scale, normalise=False).spec
    unpainted = [
        (prototype, weights)
        for prototype, weights in zip(spec.prototypes, spec.network[0].weights, strict=True)
        if prototype.click is None and strokes()["gold"][prototype.place[2:]] < 0
    ]
    assert unpainted
    for prototype, weights in unpainted:
        source = FeatureSource(as_image(images[prototype.example], "CYX"), spec.features)
        assert abs(source.at(np.array([prototype.place]))[:, 0] - 255 * weights).max() < 1.5


def test_strokes_with_many_clicks_and_a_class_that_is_only_clicked():
    image, mask = scene("unpainted debris", 0)
    truth = np.where(image[0] > 1.3, 2, mask)
    rng = np.random.default_rng(0)
    rooms = [ndi.binary_erosion(truth == k) for k in range(3)]
    points = np.vstack([rng.choice(np.argwhere(room), 70) for room in rooms])
    example = Example(image, points, np.repeat(range(3), 70), axes="CYX", **strokes())
    model = fit(example, gold_ids="classes")
    assert len(model.spec.prototypes) <= MOST_NEURONS + 1
    assert np.mean(model.predict(image, axes="CYX") == truth) > 0.97
