"""Learning from the corrections of single objects, and testing whether that helps.

Corrections lie where the network is wrong, so as clicks they would change it too much. They are
weighed as evidence instead, as the answers of a spot check are.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_mmnn._analysis.analysis import Analysis
from napari_mmnn._analysis.answers import can_grow, with_neurons
from napari_mmnn._analysis.marks import Marks
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.source import sample_features
from napari_mmnn._image.tiles import Progress
from napari_mmnn._image.view import Image
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec, Prototype
from napari_mmnn._network.layers import as_real
from napari_mmnn._objects.corrections import Corrections, Edit
from napari_mmnn._objects.settings import ObjectSettings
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
_CONFIDENCES = np.geomspace(0.02, 1, 18).round(3).tolist()  # that are tried, a quarter apart
_UNTOUCHED_WEIGHT = 0.25  # an object that was left alone may only have been overlooked


class Trial(NamedTuple):
    """The false and missed objects, in corrections that were held out of the learning.

    With `on_other_images`, whole images were held out, and otherwise every second correction.
    """

    errors_before: int
    errors_after: int
    on_other_images: bool

    @property
    def helps(self) -> bool:
        return self.errors_after < self.errors_before


def corrected(
    spec: ModelSpec, examples: Sequence[Example], cache: FeatureCache | None
) -> ModelSpec:
    """`spec` after learning from those edits of the examples that are `lessons`.

    Splits lower `split_depth` and merges raise it. Added and removed objects get a neuron each,
    if the network can take more, and they set `min_confidence`.
    """
    edits = Counter(edit.kind for example in examples for edit in _lessons(example))
    settings = spec.objects
    if not edits or settings is None:
        return spec
    depth = settings.split_depth * _factor(edits["join"], edits["part"] + edits["cut"])
    settings = settings.changed(split_depth=round(min(depth, 100), 3))
    learned = spec
    if can_grow(spec):
        for kind in _VARIANCE:
            learned = _with_neurons(learned, examples, kind, cache)
    else:
        confidence = settings.min_confidence * _factor(edits["remove"], edits["add"])
        settings = settings.changed(min_confidence=round(confidence, 3))
    learned = learned.changed(objects=settings)
    # Edits of version 1 were never chosen by the user, and teach no more than they did then.
    chosen = [example for example in examples if any(e.teaches for e in _lessons(example))]
    if not chosen:
        return learned
    return learned.changed(objects=_with_best_confidence(spec, learned, chosen))


def _with_best_confidence(
    before: ModelSpec, learned: ModelSpec, examples: Sequence[Example]
) -> ObjectSettings:
    """The learned settings, with the `min_confidence` that gives the corrected objects best.

    The cost is the number of removed objects that are found and of added ones that are not,
    plus `_UNTOUCHED_WEIGHT` for every difference from the corrected objects.
    """
    settings = learned.objects
    assert settings is not None
    candidates = [settings, *(settings.changed(min_confidence=least) for least in _CONFIDENCES)]
    costs = np.zeros(len(candidates))
    for example in examples:
        edits = tuple(_lessons(example))
        marks = Marks(corrections=Corrections(edits=edits))
        truth = np.asarray(Analysis(before, example.view, marks).objects.ids)
        search = Analysis(learned, example.view).search
        for k, candidate in enumerate(candidates):
            objects = search.select(candidate)
            repeated = sum(
                bool(objects.at(edit.points[0])) == (edit.kind == "remove")
                for edit in edits
                if edit.kind in ("add", "remove")
            )
            costs[k] += repeated + _UNTOUCHED_WEIGHT * _errors(np.asarray(objects.ids), truth)
    best = np.flatnonzero(costs == costs.min())
    if best[0] == 0:
        return settings
    return candidates[best[len(best) // 2]]  # the middle of a plateau is safest for other images


def try_learning(
    spec: ModelSpec,
    images: Sequence[tuple[Image, Marks]],
    cache: FeatureCache | None = None,
    progress: Progress | None = None,
) -> Trial:
    """Two-fold cross-validation of learning from the `unlearned` edits of these images.

    The corrected objects are the truth. The model learns from one half of the edits, and is
    compared with `spec` where the other half was made; then the halves change places.
    """
    on_other_images = len(images) > 1
    errors_before = errors_after = 0
    for fold in (0, 1):
        examples = []
        held_out = []
        for number, (image, marks) in enumerate(images):
            edits = marks.corrections.unlearned
            shown = edits[fold::2]
            if on_other_images:
                shown = edits if number % 2 == fold else ()
            lessons = Corrections(edits=shown).as_lessons()
            examples.append(Example(image, corrections=lessons))
            if len(shown) < len(edits):
                rest = replace(marks.corrections, edits=(*marks.corrections.lessons, *shown))
                held_out.append((image, marks, replace(marks, corrections=rest)))
        learned = corrected(spec, examples, cache)
        for image, all_marks, known_marks in held_out:
            analysis = Analysis(spec, image, all_marks, progress=progress)
            truth = np.asarray(analysis.objects.ids)
            before = analysis.revised(known_marks, analysis.settings, progress)
            after = Analysis(learned, image, known_marks, progress=progress)
            errors_before += _errors(np.asarray(before.objects.ids), truth)
            errors_after += _errors(np.asarray(after.objects.ids), truth)
    return Trial(errors_before, errors_after, on_other_images)


def _errors(ids: np.ndarray, truth: np.ndarray) -> int:
    """False plus missed objects. Two match if they share over half of their union."""
    sizes = np.bincount(ids.ravel())
    true_sizes = np.bincount(truth.ravel())
    both = (ids > 0) & (truth > 0)
    codes = ids[both].astype(np.int64) * len(true_sizes) + truth[both]
    pairs, shared = np.unique(codes, return_counts=True)
    found_id, true_id = np.divmod(pairs, len(true_sizes))
    union = sizes[found_id] + true_sizes[true_id] - shared
    matches = int((2 * shared > union).sum())
    return len(sizes) - 1 + len(true_sizes) - 1 - 2 * matches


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
        for edit in _lessons(example)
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


def _lessons(example: Example) -> Sequence[Edit]:
    return example.corrections.lessons if example.corrections else ()
