"""What corrections of single objects teach about all the others."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from napari_mmnn._measure.objects.corrections import Add, Edit, Remove
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._training.example import Example
from napari_mmnn._training.objects.clicks import with_clicks

# The many objects that were left alone speak for the settings as they are.
_MOST_FACTOR, _INERTIA = 4, 6


def with_corrected_clicks(examples: Sequence[Example]) -> list[Example]:
    """An added object is a prototype, and a removed one a counter-prototype.

    A removed object is a poor sample of the background, so it is never the only one.
    """
    grounded = any(e.gold is not None or (e.classes == 0).any() for e in examples)
    twins = []
    for example in examples:
        own = [e for e in _edits(example) if isinstance(e, Add | Remove if grounded else Add)]
        pixels = np.array([edit.pixels[0] for edit in own], int).reshape(-1, 4)
        classes = np.array([getattr(edit, "class_id", 0) for edit in own], int)
        twins.append(with_clicks(example, pixels, classes))
    return twins


def corrected(spec: ModelSpec, examples: Sequence[Example]) -> ModelSpec:
    """Partings and joins move the depth of a neck, and removals and additions the confidence."""
    made, settings = Counter(edit.kind for e in examples for edit in _edits(e)), spec.objects
    if not made or settings is None:
        return spec

    def factor(up: int, down: int) -> float:
        return float(_MOST_FACTOR ** ((up - down) / (up + down + _INERTIA)))

    depth = settings.split_depth * factor(made["join"], made["part"] + made["cut"])
    confidence = settings.min_confidence * factor(made["remove"], made["add"])
    settings = settings.changed(
        split_depth=round(min(depth, 100), 3), min_confidence=round(confidence, 3)
    )
    prototypes = [
        p.changed(click=None) if (p.click or 0) >= len(examples[p.example].classes) else p
        for p in spec.prototypes
    ]
    return spec.changed(objects=settings, prototypes=prototypes)


def _edits(example: Example) -> Sequence[Edit]:
    return getattr(example.corrections, "edits", ())
