"""Building and training the paper's networks, and custom ones."""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._features.recipe import Recipe
from napari_mmnn._model.decision import Decision
from napari_mmnn._model.spec import ModelSpec, with_cut
from napari_mmnn._network.layers import Network, NeuronLayer, check_network
from napari_mmnn._training.annotations import Annotations, prototype_names
from napari_mmnn._training.auto.build import similarity_threshold
from napari_mmnn._training.auto.tuning import TUNING
from napari_mmnn._training.gold import Pixels
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.paper import architectures
from napari_mmnn._training.paper.optimisers import optimise
from napari_mmnn._training.paper.problem import Sample
from napari_mmnn._training.paper.thresholds import Cut, best_cut
from napari_mmnn._training.prototypes import typical_pixels
from napari_mmnn._training.settings import JOINING

_FOUND_PER_CLASS = 3


def labelled_sample(
    annotations: Annotations, recipe: Recipe, objects: Sequence[int]
) -> tuple[Pixels, Sample]:
    """Pixels to train on. With one output, every class of object is that output's."""
    per_class = int(np.clip(2e7 / recipe.size / len(annotations.classes), 500, 20_000))
    pixels = annotations.labelled(per_class)
    if len(objects) == 1:
        truth = np.minimum(pixels.classes, 1)
    else:
        known = np.isin(pixels.classes, objects)
        truth = np.where(known, np.searchsorted(objects, pixels.classes) + 1, 0)
    return pixels, Sample(annotations.features(recipe, pixels), truth, pixels.weights)


class PresetBuilder:
    def __init__(self, annotations: Annotations, monitor: Monitor) -> None:
        self.annotations, self.monitor = annotations, monitor
        self.settings = settings = annotations.settings
        survey = annotations.survey()
        self.recipe: Recipe
        if settings.features == "discs":
            self.recipe = survey.discs(settings.radius, settings.sort, settings.colour)
        else:
            self.recipe = survey.multiscale(TUNING.steepness(), smoothing=()).recipe
        self.kinds = annotations.objects
        self.outputs = [1] if settings.preset in JOINING else self.kinds
        self.pixels, self.sample = labelled_sample(annotations, self.recipe, self.outputs)
        typical = typical_pixels(
            self.sample.x, self.pixels.classes, self._missing(), annotations.rng
        )
        self.prototypes = annotations.prototypes(self.pixels.take(typical))
        self.classes = np.array([prototype.class_id for prototype in self.prototypes])
        clicked = annotations.features(self.recipe, annotations.clicks)
        self.first = NeuronLayer(
            names=prototype_names(self.prototypes),
            strictness=settings.strictness,
            trained=settings.train_first_layer,
            weights=np.hstack([clicked, self.sample.x[:, typical]]).T,
        )

    def build(self) -> ModelSpec:
        network, cut = self._network()
        network, threshold = with_cut(network, cut.cut)
        decision = Decision(
            classes=tuple(self.outputs), threshold=threshold, orientation=cut.orientation
        )
        spec = ModelSpec.checked(
            {"decision": decision, "prototypes": self.prototypes, "features": self.recipe}
            | {"network": network, "stopped": self.monitor.interrupted, "resamples": True}
        )
        return spec.with_usual_unlikeness(self.annotations.unlabelled(self.recipe))

    def _missing(self) -> dict[int, int]:
        """How many prototypes to find in the gold standard for each class."""
        annotations, plans = self.annotations, self.settings.layers
        clicked = annotations.clicks.classes.tolist()
        painted = sorted(annotations.gold.sizes)
        unclicked = [k for k in painted if k not in clicked]
        if not plans or plans[0].width in (None, len(clicked)):
            return dict.fromkeys(unclicked, _FOUND_PER_CLASS)
        extra = (plans[0].width or 0) - len(clicked)
        if extra < len(unclicked) or not painted:
            raise MmnnError(
                f"The first layer has one neuron for each point, so {len(clicked)} and not "
                f"{plans[0].width}: leave its width out, or widen it with a gold standard."
            )
        order = unclicked + [k for k in painted if k in clicked]
        dealt = np.resize(order, extra).tolist()
        return {k: dealt.count(k) for k in painted}

    def _network(self) -> tuple[Network, Cut]:
        settings, classes, kinds = self.settings, self.classes, self.kinds
        if settings.preset == "logical":
            return self._logical()
        if settings.preset == "two-layer":
            return self._two_layer()
        if settings.preset == "custom":
            rng = self.annotations.rng
            return self._trained(
                architectures.custom(self.first, classes, kinds, settings.layers, rng)
            )
        if settings.preset == "four-layer":
            return self._trained([self.first, *architectures.four_layer(classes, kinds)])
        if len(set(classes.tolist())) != 3 or 0 not in classes or len(kinds) != 2:
            raise MmnnError(
                f"The preset {settings.preset!r} joins two kinds of object: give prototypes of "
                "classes 1 and 2, and counter-prototypes."
            )
        if settings.preset == "three-layer":
            return self._trained([self.first, *architectures.three_layer(classes, kinds, settings)])
        return self._thresholded_join()

    def _typed(self, layers: Sequence[NeuronLayer]) -> Network:
        network = list(layers)
        for number, rows in self.settings.weights.items():
            if not 1 <= number <= len(network):
                raise MmnnError(f"There is no layer {number}: this network has {len(network)}.")
            network[number - 1] = architectures.with_typed_weights(
                network[number - 1], number, rows
            )
        try:
            check_network(network, self.recipe.size)
        except ValueError as error:
            raise MmnnError(f"The network is not valid: {error}.") from None
        return tuple(network)

    def _trained(self, layers: Sequence[NeuronLayer]) -> tuple[Network, Cut]:
        if len(self.annotations.classes) < 2:
            raise MmnnError(
                "This network learns from both sides: add a counter-prototype or a gold standard."
            )
        if len(layers[-1].names) != len(self.outputs):
            raise MmnnError("The last layer needs one neuron for each class: add a layer.")
        rng = self.annotations.rng
        return optimise(self._typed(layers), self.sample, self.settings, self.monitor, rng)

    def _two_layer(self) -> tuple[Network, Cut]:
        painted = bool(self.annotations.gold.sizes)
        if 0 not in self.classes and not painted:
            network = self._typed(
                [self.first, architectures.any_prototype(self.classes, self.kinds)]
            )
            return network, Cut(0, self._similarity_threshold(), 1)
        layers = [
            self.first,
            *architectures.two_layer(self.classes, self.kinds, self.settings, painted),
        ]
        # A cut of 0 is the paper's T = 0.5.
        return self._trained(layers) if painted else (self._typed(layers), Cut(0, 0, 1))

    def _similarity_threshold(self) -> float:
        x = self.annotations.unlabelled(self.recipe)
        power = self.settings.strictness + 1  # its root is nearly linear in the distance
        nearest = np.maximum(self.first.compare(x).max(axis=0), 0) ** (1 / power)
        return float(similarity_threshold(nearest) ** power)

    def _logical(self) -> tuple[Network, Cut]:
        upper = architectures.logical(self.classes, self.kinds)
        if 0 not in self.annotations.classes:
            threshold = self._similarity_threshold()
        else:
            threshold = self._vetoed_threshold()
        offsets = np.full(len(self.classes), -threshold)
        first = self.first.changed(activation="step", offsets=offsets, trained=False)
        return self._typed([first, *upper]), Cut(0, 0.5, 1)

    def _vetoed_threshold(self) -> float:
        """The best on the gold standard; without one, the nearest prototype stands in for it."""
        sample = self.sample
        if not self.annotations.gold.sizes:
            x = self.annotations.unlabelled(self.recipe)
            x = np.hstack([x, sample.x])
            sample = Sample(
                x, self.classes[self.first.compare(x).argmax(axis=0)], np.ones(x.shape[1])
            )
        sample = sample._replace(truth=np.minimum(sample.truth, 1))
        responses, shares = self.first.compare(sample.x), sample.balanced_weights()
        wanted, vetoed = responses[self.classes > 0].max(0), responses[self.classes == 0].max(0)
        candidates = np.linspace(0.02, 0.99, 195) ** (self.settings.strictness + 1)
        merit = np.array(
            [shares @ (((wanted > t) & (vetoed <= t)) == sample.truth) for t in candidates]
        )
        best = candidates[merit >= merit.max() - 1e-9]
        return float(best[len(best) // 2])

    def _thresholded_join(self) -> tuple[Network, Cut]:
        """Two two-layer networks are finished and thresholded; then the last neuron is trained."""
        pairs, last = architectures.three_layer(self.classes, self.kinds, self.settings)
        first = self.first.changed(trained=False)
        rows, offsets = [], []
        for kind, row in zip(self.kinds, pairs.weights, strict=True):
            sample = self.sample
            if set(self.kinds) <= set(self.pixels.classes.tolist()):
                sample = sample._replace(truth=1 * (self.pixels.classes == kind))
            neuron = pairs.changed(names=("output",), weights=[row], mask=[row != 0], offsets=None)
            watcher = Monitor(self.monitor.progress)
            (_, neuron), _ = optimise(
                (first, neuron), sample, self.settings, watcher, self.annotations.rng
            )
            self.monitor.interrupted |= watcher.interrupted
            cut = best_cut(
                neuron.compare(first.compare(sample.x)), sample.truth, sample.balanced_weights()
            )
            # Negating the weights negates the similarity, so low can always be turned to high.
            rows.append(neuron.weights[0] * cut.orientation)
            offsets.append(-cut.cut * cut.orientation)
        finished = pairs.changed(activation="step", weights=rows, offsets=offsets, trained=False)
        return self._trained([first, finished, last])
