"""The `auto` preset: a coincidence neuron for each click, and one layer that weighs them."""

import numpy as np
from skimage.filters import threshold_otsu

from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._model.decision import Decision
from napari_mmnn._model.spec import ModelSpec, Prototype
from napari_mmnn._network.layers import NeuronLayer, as_real
from napari_mmnn._training.annotations import (
    CLICK_DISC,
    Annotations,
    output_names,
    prototype_names,
)
from napari_mmnn._training.auto import from_gold
from napari_mmnn._training.auto.gains import feature_gains
from napari_mmnn._training.auto.tuning import TUNING, Tuning, at_clicks
from napari_mmnn._training.monitor import Monitor

_CLICK_MARGIN = 0.02


def build_auto(annotations: Annotations, monitor: Monitor, tuning: Tuning = TUNING) -> ModelSpec:
    surveyed = annotations.survey().multiscale(tuning.steepness(), tuning.smoothing)
    spec = _build(annotations, surveyed, monitor, tuning)
    return spec.with_usual_unlikeness(surveyed.sample).changed(stopped=monitor.interrupted)


def _build(
    annotations: Annotations, surveyed: Surveyed, monitor: Monitor, tuning: Tuning
) -> ModelSpec:
    recipe, clicks = surveyed.recipe, annotations.clicks
    middle = recipe.margin[-1]
    squares = annotations.squares(recipe, clicks, middle)
    discs = as_real(squares[:, :, middle + CLICK_DISC[:, 1], middle + CLICK_DISC[:, 2]])

    if annotations.gold.sizes:
        prototypes, first, scores, bias = from_gold.train(
            annotations, surveyed, discs, tuning, monitor
        )
    else:
        prototypes = annotations.prototypes()
        first = NeuronLayer(
            names=prototype_names(prototypes),
            strictness=tuning.strictness,
            gains=feature_gains(discs, clicks.classes, surveyed, tuning),
            weights=discs.mean(axis=2).T,
        )
        if 0 not in annotations.classes:
            return _thresholded(surveyed, prototypes, first, annotations.objects)
        scores, bias = _regress(first, clicks.classes, tuning)

    classes = np.array([0, *annotations.objects])
    if tuning.honour_clicks and len(clicks.classes):
        seen = _smoothed_responses(recipe, first, squares)
        _honour_clicks(scores, bias, first, seen, np.searchsorted(classes, clicks.classes))
    second = NeuronLayer(
        names=output_names(annotations.objects),
        similarity="inner",
        weights=scores[1:] - scores[0],
        offsets=bias[1:] - bias[0],
    )
    decision = Decision(classes=tuple(annotations.objects), threshold=0)
    return ModelSpec.checked(
        {
            "decision": decision,
            "prototypes": prototypes,
            "features": recipe,
            "network": (first, second),
        }
    )


def _kinship(first: NeuronLayer) -> np.ndarray:
    """Each neuron's response to each other's prototype."""
    return first.compare(first.weights.T.astype(np.float32)).astype(float)


def _regress(
    first: NeuronLayer, classes: np.ndarray, tuning: Tuning
) -> tuple[np.ndarray, np.ndarray]:
    """(classes, neurons) weights by ridge regression on the prototypes, and each class's bias."""
    ids, owner, counts = np.unique(classes, return_inverse=True, return_counts=True)
    per_class = counts.mean()
    targets = (owner[:, None] == np.arange(len(ids))) - 1 / len(ids)
    # Each of a much-clicked class's clicks counts less, so that no class wins by number.
    ridge = np.exp(at_clicks(tuning.log_ridge, per_class)) * counts[owner] / per_class
    kinship = _kinship(first)
    weights = np.linalg.lstsq(kinship + np.diag(ridge), targets, rcond=None)[0]
    # The ridge shrinks the scores; scaled back, a bias means the same in every image.
    weights /= max((kinship @ weights * targets).sum() / (targets**2).sum(), 1e-3)
    bias = tuning.crowding * np.tanh(np.log(counts / per_class))
    bias[0] += at_clicks(tuning.background_bias, per_class) + tuning.many_class_bias * (
        len(ids) > 2
    )
    return weights.T, bias


def _honour_clicks(
    scores: np.ndarray, bias: np.ndarray, first: NeuronLayer, seen: np.ndarray, wanted: np.ndarray
) -> None:
    """Change `scores` until each clicked pixel gets its class, by bumps that spare the others.

    `seen` is (neurons, clicks): the smoothed responses at the clicked pixels themselves.
    """
    clicks = np.arange(len(wanted))
    bumps = None
    for _ in range(20 * len(clicks)):
        values = scores @ seen + bias[:, None]
        own = values[wanted, clicks]
        values[wanted, clicks] = -np.inf
        deficit = _CLICK_MARGIN - (own - values.max(axis=0))
        if bumps is None:
            if deficit.max() <= 0:
                return
            bumps = (
                np.linalg.pinv(_kinship(first) + 1e-3 * np.eye(len(seen)), hermitian=True) @ seen
            )
            effect = (bumps * seen).sum(axis=0)
            # Two classes clicked on one appearance cannot both be met, and trying would wreck all.
            budget = np.full(len(clicks), 8.0)
        deficit[budget <= 0] = 0
        worst = int(deficit.argmax())
        if deficit[worst] <= 0:
            return
        step = (deficit[worst] + _CLICK_MARGIN) / 2 / effect[worst]
        scores[wanted[worst]] += step * bumps[:, worst]
        scores[values[:, worst].argmax()] -= step * bumps[:, worst]
        budget[worst] -= step


def _smoothed_responses(recipe: Multiscale, first: NeuronLayer, squares: np.ndarray) -> np.ndarray:
    """(neurons, clicks). Smoothing is linear in the scores, so it can be done before weighing."""
    middle, seen = squares.shape[-1] // 2, []
    for group in np.array_split(squares, 1 + squares.shape[1] // 16, axis=1):
        responses = first.compare(group.reshape(len(group), -1)).reshape(-1, *group.shape[1:])
        seen.append(recipe.smooth(responses, group)[:, :, middle, middle])
    return np.hstack(seen)


def _thresholded(
    surveyed: Surveyed, prototypes: list[Prototype], first: NeuronLayer, objects: list[int]
) -> ModelSpec:
    """With no counter-prototypes: the nearest prototype's class, if it is near enough."""
    classes = np.array([prototype.class_id for prototype in prototypes])
    links = classes == np.array(objects)[:, None]
    second = NeuronLayer(
        names=output_names(objects), similarity="maximum", weights=links, mask=links
    )
    if len(objects) == 1:
        threshold = similarity_threshold(first.compare(surveyed.sample).max(axis=0))
    else:
        # Background is what is nearly as far from every class as the classes are from each other.
        threshold = _kinship(first)[classes != classes[:, None]].min() ** 0.8
    decision = Decision(classes=tuple(objects), threshold=min(threshold, 0.999))
    return ModelSpec.checked(
        {"decision": decision, "prototypes": prototypes, "features": surveyed.recipe}
        | {"network": (first, second)}
    )


def similarity_threshold(similarities: np.ndarray) -> float:
    """Otsu's, with some more pixels at a perfect match so that a rare object has its side."""
    values = np.concatenate([similarities, np.ones(len(similarities) // 20 + 1)])
    counts, edges = np.histogram(values, 256, (min(values.min(), 0.99), 1))
    if np.count_nonzero(counts) < 2:
        return 0.99
    cut = threshold_otsu(hist=(counts, edges[1:]))
    return float(values[values <= cut].max() + values[values > cut].min()) / 2
