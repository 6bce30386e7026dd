"""Learning from corrections of single objects, as projects of release 0.2.0 did.

It is kept so that their corrections still teach. New corrections do not teach, because this
makes the counts of other images worse on average (benchmarks/corrections.py).

Corrections lie where the network is wrong, so as clicks they would change it too much. They are
weighed as evidence instead, as the answers of a spot check are.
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
_MOST_NEURONS = 24  # for added objects, and again for removed ones
# The prior variance of what an edit adds to the log odds of similar pixels. It is small for added
# objects, which are often as faint as the gaps between the others, and would close those gaps.
_VARIANCE = {"add": 4, "remove": 20}
_RIM = 0.4  # a pixel whose margin is below this share of a middle's lies on an outline
_MOST_FACTOR = 4  # by which corrections can change a setting
_PRIOR_EDITS = 10  # the objects that were left alone speak for the setting, like so many edits
_CHANCE_LEAD = 2  # edits of one kind must outnumber the opposite ones by more than this


def corrected(
    spec: ModelSpec, examples: Sequence[Example], cache: FeatureCache | None
) -> ModelSpec:
    """`spec` after learning from those edits of the examples that are `lessons`.

    Splits lower `split_depth` and merges raise it. Added and removed objects get a neuron each,
    or move `min_confidence` in a network that can take no more neurons.
    """
    edits = Counter(edit.kind for example in examples for edit in lessons_of(example))
    settings = spec.objects
    if not edits or settings is None:
        return spec
    depth = settings.split_depth * _factor(edits["join"], edits["part"] + edits["cut"])
    settings = settings.changed(split_depth=round(min(depth, 100), 3))
    if can_grow(spec):
        for kind in _VARIANCE:
            spec = _with_neurons(spec, examples, kind, cache)
        return spec.changed(objects=settings)
    confidence = settings.min_confidence * _factor(edits["remove"], edits["add"])
    return spec.changed(objects=settings.changed(min_confidence=round(confidence, 3)))


def _factor(up: int, down: int) -> float:
    """On a setting that `up` edits would raise and `down` edits would lower."""
    lead = np.sign(up - down) * max(abs(up - down) - _CHANCE_LEAD, 0)
    return float(_MOST_FACTOR ** (lead / (up + down + _PRIOR_EDITS)))


def _with_neurons(
    spec: ModelSpec, examples: Sequence[Example], kind: str, cache: FeatureCache | None
) -> ModelSpec:
    """A neuron for each edit of one kind, with the mean features of 3 × 3 pixels at its point."""
    prototypes = [
        Prototype(class_id=class_id, example=k, click=None, place=edit.pixels[0].tolist())
        for k, example in enumerate(examples)
        for edit in lessons_of(example)
        if edit.kind == kind and (class_id := getattr(edit, "class_id", 0)) in spec.decision.ids
    ]
    prototypes = prototypes[:: len(prototypes) // _MOST_NEURONS + 1]
    if not prototypes:
        return spec
    features = []
    margins = []
    sources = []
    for k in sorted({prototype.example for prototype in prototypes}):
        predictor = Predictor(spec, examples[k].view, cache=cache)
        sources.append(predictor.source)
        places = np.array([prototype.place for prototype in prototypes if prototype.example == k])
        features.append(as_real(predictor.source.near(places, _SQUARE)).mean(axis=2))
        margins.append(predictor.margins_at(places))
    learned = with_neurons(
        spec, prototypes, np.hstack(features), np.hstack(margins), "correction", _VARIANCE[kind]
    )

    # A correction says which objects there are, and not where their outlines lie. So a bias
    # takes back the median change on the outlines.
    sample = sample_features(sources)
    before = spec.margins(sample)
    on_rims = np.abs(before) < _RIM * spec.middle_score
    changes = learned.margins(sample) - before
    return learned.with_bias(
        [
            -float(np.median(change[on_rim])) if on_rim.any() else 0
            for change, on_rim in zip(changes, on_rims, strict=True)
        ]
    )


def lessons_of(example: Example) -> Sequence[Edit]:
    return example.corrections.lessons if example.corrections else ()
