"""Training the context neurons, and deciding how much they count.

From clicks and strokes, their scores come from kernel ridge regression with an intercept, and
`context_weighing` decides their vote. From masks, the vote is fitted directly to the errors that
the filters leave.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from napari_mmnn._errors import MmnnWarning
from napari_mmnn._features.dinov2.patches import Dinov2, PatchVectors, WindowValues, name_of
from napari_mmnn._features.dinov2.weights import NAME, is_dinov2, weights_for
from napari_mmnn._features.dinov2.windows import patch_size_for
from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._model.context import LATTICE_SIDE, NAME_PREFIX, Context, ContextOnImage, Voting
from napari_mmnn._model.pixel_size import zoom_between
from napari_mmnn._network.layers import NeuronLayer
from napari_mmnn._paths import typed_path
from napari_mmnn._training.annotations import Annotations, prototype_names
from napari_mmnn._training.auto.context_weighing import class_statistics, voting_for
from napari_mmnn._training.auto.from_gold import is_enough
from napari_mmnn._training.auto.ridge import (
    MOST_NEURONS,
    Fitted,
    errors_when_left_out,
    responses_to,
)
from napari_mmnn._training.auto.samples import balanced_subset
from napari_mmnn._training.gold import Pixels
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import Settings

_RIDGE = 0.1
_DECIMALS = 2  # of a neuron's weights, which are about 1 in size. It keeps the model file small.
_MOST_SURVEYED_WINDOWS = 4
# From masks:
_MASK_PIXELS = 1500  # of each class
_MASK_CLASS_BALANCE = 0.4  # 1 weighs the classes equally, and 0 by their pixels
_MASK_PENALTY = 1e-4
_MASK_STEPS = 100


def train_context(
    annotations: Annotations, recipe: Multiscale, fitted: Fitted, monitor: Monitor
) -> tuple[Context | None, np.ndarray | None]:
    """The context neurons and their (classes, samples) votes, if the settings ask for them."""
    if not is_dinov2(annotations.settings.network):
        return None, None
    # A user who stopped the descent is waiting for its result, which must not be lost.
    trainer = ContextTrainer(
        annotations, recipe, fitted, Monitor() if monitor.interrupted else monitor
    )
    has_masks = is_enough(annotations.gold, annotations.settings)
    context = trainer.from_masks() if has_masks else trainer.from_samples()
    return context, trainer.votes_at(context, fitted.samples.pixels)


def warn_of_no_context(settings: Settings) -> None:
    """For a model without background. Patches are too coarse for a threshold on similarity."""
    if is_dinov2(settings.network):
        weights_for(settings.network or NAME)
        message = "DINOv2 is not used yet: add a counter-prototype on something you do not want."
        warnings.warn(message, MmnnWarning, stacklevel=2)


class ContextTrainer:
    """The context neurons for a network on the filters that is `fitted` already."""

    def __init__(
        self, annotations: Annotations, recipe: Multiscale, fitted: Fitted, monitor: Monitor
    ) -> None:
        self._annotations = annotations
        self._recipe = recipe
        self._fitted = fitted
        self._monitor = monitor
        self._class_ids = np.array([0, *annotations.objects])
        self._features = _features_for(annotations, recipe)
        self._patches = [
            PatchVectors(
                image,
                self._features,
                zoom_between(annotations.images[0].spacing, image),
                annotations.cache,
            )
            for image in annotations.images
        ]
        classes = fitted.samples.pixels.classes
        annotated = classes[: len(classes) - fitted.guessed]  # the filters' guesses are no evidence
        self._chosen = balanced_subset(annotated, MOST_NEURONS)
        self._centres = fitted.samples.pixels.take(self._chosen)
        vectors = self._at(self._centres, lambda example: self._patches[example].of_window)
        names = prototype_names(fitted.samples.prototypes())
        self._layer = NeuronLayer(
            names=tuple(NAME_PREFIX + names[k] for k in self._chosen),
            weights=vectors.T.astype(float).round(_DECIMALS),
        )
        self._gram = self._layer.compare(vectors).astype(float)

    def from_samples(self) -> Context:
        """By ridge regression on the samples that are the neurons' prototypes."""
        is_class = self._centres.classes == self._class_ids[:, None]
        weights, offsets = ridge_with_intercept(self._gram, is_class)
        zeros = np.zeros(len(offsets))
        unweighed = self._context(weights, offsets, Voting(zeros, zeros, zeros, zeros))
        return unweighed.changed(voting=voting_for(self._statistics(unweighed), self._advantage()))

    def _advantage(self) -> float:
        """The filters' mean leave-one-out error on the samples, less the context's."""
        means = self._fitted.samples.means[:, self._chosen]
        filter_gram = responses_to(self._fitted.first_layer, means)[self._chosen]
        classes = self._centres.classes
        filter_errors = errors_when_left_out(filter_gram, classes)
        context_errors = errors_when_left_out(self._gram + 1, classes)  # the 1 is its intercept
        return float(filter_errors.mean() - context_errors.mean())

    def from_masks(self) -> Context:
        """Logistic regression on the responses, on top of the filters' log odds."""
        pixels = self._annotations.labelled(_MASK_PIXELS)
        pixels = pixels.take(self._near_centres(pixels))
        responses = self._at(pixels, lambda k: partial(self._patches[k].responses, self._layer))
        is_class = pixels.classes == self._class_ids[:, None]
        class_sizes = np.maximum(is_class @ pixels.weights, 1) @ is_class
        importance = pixels.weights / class_sizes**_MASK_CLASS_BALANCE
        sharpness = self._fitted.sharpness
        weights, offsets = _boosted(
            responses, self._gram, sharpness * self._filter_scores(pixels), is_class, importance
        )
        zeros = np.zeros(len(offsets))
        as_they_are = Voting(slope=zeros + 1, gain=zeros, bias=zeros, discount=zeros)
        return self._context(weights / sharpness, offsets / sharpness, as_they_are)

    def votes_at(self, context: Context, pixels: Pixels) -> np.ndarray:
        """(classes, n), relative to the background's."""
        margins = self._at(pixels, lambda example: self._on_image(context, example).window_margins)
        return np.pad(margins, ((1, 0), (0, 0)))

    def _on_image(self, context: Context, example: int) -> ContextOnImage:
        source = self._annotations.source(self._recipe, example)
        return ContextOnImage(context, self._patches[example], self._fitted.first_layer, source)

    def _context(self, weights: np.ndarray, offsets: np.ndarray, voting: Voting) -> Context:
        return Context(
            features=self._features,
            layer=self._layer,
            prototypes=self._chosen.tolist(),
            weights=weights,
            offsets=offsets,
            filter_weights=self._fitted.weights - self._fitted.weights.mean(axis=0),
            filter_offsets=self._fitted.bias - self._fitted.bias.mean(),
            voting=np.array(voting),
        )

    def _at(self, pixels: Pixels, reader: Callable[[int], WindowValues]) -> np.ndarray:
        """(n, pixels): interpolated from windows. `reader` gets the number of an example."""
        examples = np.unique(pixels.examples).tolist()
        parts = []
        for done, example in enumerate(examples):

            def progress(part: int, total: int, done: int = done) -> None:
                self._monitor.advance(done * total + part, len(examples) * total)

            patches = self._patches[example]
            places = pixels.places[pixels.examples == example]
            parts.append(patches.at(places, reader(example), progress))
        return np.hstack(parts)[:, np.argsort(np.argsort(pixels.examples, kind="stable"))]

    def _statistics(self, context: Context) -> np.ndarray:
        """`class_statistics` of a few of the windows that hold samples."""
        windows = {}
        centres = self._centres
        for example, place in zip(centres.examples.tolist(), centres.places, strict=True):
            window = self._patches[example].window_at(place)
            windows[example, name_of(window)] = example, window
        step = -(-len(windows) // _MOST_SURVEYED_WINDOWS)
        classes = len(self._class_ids)
        filter_scores = []
        context_scores = []
        for example, window in list(windows.values())[::step]:
            on_image = self._on_image(context, example)
            # One pixel in four of the lattice is enough: the diagonal of each patch.
            diagonals = on_image.lattice_scores(window)[..., :: LATTICE_SIDE + 1]
            filter_scores.append(diagonals.reshape(classes, -1))
            of_patches = on_image.scores(window).reshape(classes, -1)
            context_scores.append(np.repeat(of_patches, LATTICE_SIDE, axis=1))
        return class_statistics(
            np.hstack(filter_scores), np.hstack(context_scores), len(self._gram)
        )

    def _near_centres(self, pixels: Pixels) -> np.ndarray:
        """Which pixels share a block of patches with a prototype: their windows are at hand."""

        def blocks(some: Pixels) -> list[tuple[int, ...]]:
            rows = np.column_stack([some.examples, some.places])
            for example, patches in enumerate(self._patches):
                in_image = some.examples == example
                rows[in_image, 1:] = patches.blocks_of(some.places[in_image])
            return list(map(tuple, rows.tolist()))

        known = set(blocks(self._centres))
        return np.array([block in known for block in blocks(pixels)])

    def _filter_scores(self, pixels: Pixels) -> np.ndarray:
        """(classes, n) from the filters alone, before smoothing."""
        fitted = self._fitted
        features = self._annotations.features(self._recipe, pixels)
        responses = responses_to(fitted.first_layer, features)
        return np.asarray(fitted.weights @ responses + fitted.bias[:, None])


def _features_for(annotations: Annotations, recipe: Multiscale) -> Dinov2:
    network = annotations.settings.network or NAME
    file = weights_for(network)
    side = patch_size_for(annotations.images[0], recipe.scale)
    return Dinov2(
        checksum=file.checksum,
        folder=None if network.lower() == NAME else str(typed_path(network).absolute()),
        patch_size=(max(side / recipe.voxel[1], 1), max(side / recipe.voxel[2], 1)),
    )


def ridge_with_intercept(gram: np.ndarray, is_class: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(classes, n) weights and (classes,) offsets, from the (classes, n) `is_class`.

    With K the (n, n) `gram` matrix and Y the centred one-hot targets, it solves

        [K + diag(λ)  1] [W]   [Y]
        [1ᵀ           0] [b] = [0]

    which is ridge regression on the centred Gram matrix. λ grows with the size of a sample's
    class, so that no class wins by being clicked more.
    """
    count = len(gram)
    targets = is_class - 1 / len(is_class)
    class_sizes = is_class.sum(axis=1) @ is_class
    system = np.pad(gram + np.diag(_RIDGE * class_sizes * np.mean(1 / class_sizes)), (0, 1))
    system[count, :count] = 1
    system[:count, count] = 1
    solution = np.linalg.solve(system, np.pad(targets.T, ((0, 1), (0, 0)))).T
    weights = solution[:, :count]
    offsets = solution[:, count]
    # The penalty shrinks the scores. Undoing that gives a lead the same meaning in every image.
    predicted = weights @ gram + offsets[:, None]
    shrinkage = max((predicted * targets).sum() / (targets**2).sum(), 0.1)
    return weights / shrinkage, offsets / shrinkage


def _boosted(
    responses: np.ndarray,
    gram: np.ndarray,
    log_odds: np.ndarray,
    is_class: np.ndarray,
    importance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """(classes, neurons) weights W and (classes,) offsets b, for (neurons, n) responses R.

    They minimise the mean cross-entropy of softmax(log_odds + W R + b), plus a penalty on W K Wᵀ.
    The search is on K^-½ R, where that penalty is a plain sum of squares.
    """
    eigenvalues, eigenvectors = np.linalg.eigh((gram + gram.T) / 2)
    whitening = (eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-3))).T
    mean = responses.mean(axis=1, dtype=float)
    inputs = whitening @ (responses - mean[:, None])
    importance = importance / importance.sum()

    def cost_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(len(log_odds), -1)
        log_probabilities = log_softmax(log_odds + weights @ inputs, axis=0)
        cost = _MASK_PENALTY * flat @ flat / 2 - (log_probabilities * is_class).sum(0) @ importance
        gradient = ((np.exp(log_probabilities) - is_class) * importance) @ inputs.T
        return cost, _MASK_PENALTY * flat + gradient.ravel()

    start = np.zeros(len(log_odds) * len(inputs))
    best = minimize(
        cost_and_gradient, start, jac=True, method="L-BFGS-B", options={"maxiter": _MASK_STEPS}
    )
    weights = best.x.reshape(len(log_odds), -1) @ whitening
    return weights, -weights @ mean
