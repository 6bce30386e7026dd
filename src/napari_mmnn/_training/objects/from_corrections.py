"""What corrections of single objects teach about all the others.

They lie where the network is wrong, so as clicks they would unsettle it. They are weighed as the
answers of a spot check are.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from napari_mmnn._analysis.answers import can_grow, with_neurons
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.source import sample_features
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec, Prototype
from napari_mmnn._network.layers import as_real
from napari_mmnn._objects.corrections import Edit
from napari_mmnn._training.example import Example

_SQUARE = np.array([(0, y, x) for y in (-1, 0, 1) for x in (-1, 0, 1)])
_MOST_NEURONS = 24  # of each kind
# How far each kind may change the log odds of its like. A missed object is often as faint as the
# others' surroundings, which would join them.
_FREEDOM = {"add": 4, "remove": 20}
_RIM = 0.4  # of a middle's score
# The many objects that were left alone speak for the settings as they are.
_MOST_FACTOR, _INERTIA, _BY_CHANCE = 4, 10, 2


def corrected(
    spec: ModelSpec, examples: Sequence[Example], cache: FeatureCache | None
) -> ModelSpec:
    """Partings and joins move the depth of a neck. Added and removed objects get a neuron."""
    made, settings = Counter(edit.kind for e in examples for edit in _edits(e)), spec.objects
    if not made or settings is None:
        return spec

    def factor(up: int, down: int) -> float:
        lead = np.sign(up - down) * max(abs(up - down) - _BY_CHANCE, 0)
        return float(_MOST_FACTOR ** (lead / (up + down + _INERTIA)))

    depth = settings.split_depth * factor(made["join"], made["part"] + made["cut"])
    settings = settings.changed(split_depth=round(min(depth, 100), 3))
    if can_grow(spec):
        for kind in _FREEDOM:
            spec = _with_neurons(spec, examples, kind, cache)
        return spec.changed(objects=settings)
    confidence = settings.min_confidence * factor(made["remove"], made["add"])
    return spec.changed(objects=settings.changed(min_confidence=round(confidence, 3)))


def _with_neurons(
    spec: ModelSpec, examples: Sequence[Example], kind: str, cache: FeatureCache | None
) -> ModelSpec:
    found = [
        Prototype(class_id=class_id, example=k, click=None, place=edit.pixels[0].tolist())
        for k, example in enumerate(examples)
        for edit in _edits(example)
        if edit.kind == kind and (class_id := getattr(edit, "class_id", 0)) in spec.decision.ids
    ]
    if not (found := found[:: len(found) // _MOST_NEURONS + 1]):
        return spec
    features, margins, sources = [], [], []
    for k in sorted({one.example for one in found}):
        predictor = Predictor(spec, examples[k].view, cache=cache)
        sources.append(predictor.source)
        places = np.array([one.place for one in found if one.example == k])
        features.append(as_real(predictor.source.near(places, _SQUARE)).mean(axis=2))
        margins.append(predictor.margins_at(places))
    taught = with_neurons(
        spec, found, np.hstack(features), np.hstack(margins), "correction", _FREEDOM[kind]
    )
    # A correction says which objects there are, and not where their outlines lie.
    sample = sample_features(sources)
    before = spec.margins(sample)
    rims = np.abs(before) < _RIM * spec.middle_score
    changes = taught.margins(sample) - before
    return taught.with_bias(
        [
            -float(np.median(own[rim])) if rim.any() else 0
            for own, rim in zip(changes, rims, strict=True)
        ]
    )


def _edits(example: Example) -> Sequence[Edit]:
    return getattr(example.corrections, "edits", ())
