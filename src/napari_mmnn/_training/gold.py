"""Reading gold standards: which class each id stands for, and a sample of each class."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._image.tiles import corner_of, tiles
from napari_mmnn._image.view import Box
from napari_mmnn._model.decision import MAX_CLASS_ID
from napari_mmnn._training.example import Example

MOST_CLASSES = 16  # more ids than this, with no points to say otherwise, number objects
_MOST_TILES = 48  # for each class; it bounds how much of a large image is read


class Pixels(NamedTuple):
    """Annotated pixels. `weights` is the number of pixels that each one stands for."""

    examples: np.ndarray
    places: np.ndarray
    classes: np.ndarray
    weights: np.ndarray

    def take(self, which: np.ndarray) -> "Pixels":
        return Pixels(*(column[which] for column in self))


def joined(parts: Sequence[Pixels]) -> Pixels:
    return Pixels(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class Gold:
    """The gold standards of several examples. `sizes` is each class's number of pixels."""

    def __init__(self, examples: Sequence[Example], ids: str = "auto") -> None:
        self._examples = examples
        self._counts: list[tuple[int, Box, Counter[int]]] = []
        self.complete = True
        found: Counter[int] = Counter()
        for index, example in enumerate(examples):
            if example.gold is None:
                continue
            depth = 16 if example.view.size("Z") > 1 else 1
            for box in tiles(annotated_region(example), (1, depth, 256, 256)):
                block = self._read(index, box)
                counts = _count(block)
                self.complete &= counts.total() == block.size
                if counts:
                    self._counts.append((index, box, counts))
                    found.update(counts)
        clicked = {int(k) for example in examples for k in example.classes}
        if ids == "auto" and any(getattr(e.gold, "holds_classes", False) for e in examples):
            ids = "classes"
        self.single_class = _single_class(set(found), clicked, ids)
        self.sizes = self._by_class(found)
        if max(self.sizes, default=0) > MAX_CLASS_ID:
            raise MmnnError(f"The gold standard has ids past {MAX_CLASS_ID}: renumber its classes.")

    def classes_in(self, index: int, box: Box) -> np.ndarray:
        """(T, Z, Y, X) class ids; negative where nothing is annotated."""
        block = self._read(index, box)
        return np.where(block > 0, self.single_class, block) if self.single_class else block

    def annotated_boxes(self) -> list[tuple[int, Box]]:
        return [(index, box) for index, box, _ in self._counts]

    def sample(self, per_class: int, rng: np.random.Generator) -> Pixels:
        """Up to `per_class` pixels of each class, in random order."""
        counts = [self._by_class(found) for _, _, found in self._counts]
        parts = []
        for class_id, size in sorted(self.sizes.items()):
            held = np.array([found[class_id] for found in counts])
            if np.count_nonzero(held) > _MOST_TILES:
                chosen = rng.choice(len(held), _MOST_TILES, replace=False, p=held / size)
                held = np.where(np.isin(np.arange(len(held)), chosen), held, 0)
            total = min(per_class, int(held.sum()))
            quotas = rng.multivariate_hypergeometric(held, total)
            for (index, box, _), quota in zip(self._counts, quotas, strict=True):
                if not quota:
                    continue
                block = self.classes_in(index, box)
                flat = rng.choice(np.flatnonzero(block == class_id), quota, replace=False)
                places = np.transpose(np.unravel_index(flat, block.shape)) + corner_of(box)
                example, ids = np.full(quota, index), np.full(quota, class_id)
                parts.append(Pixels(example, places, ids, np.full(quota, size / total)))
        pixels = joined(parts)
        return pixels.take(rng.permutation(len(pixels.classes)))

    def _read(self, index: int, box: Box) -> np.ndarray:
        example = self._examples[index]
        block = example.view.like(example.gold).read(box)[0]
        if block.dtype.kind == "f":
            block = np.where(np.isnan(block), -1, block)
            if not (np.isfinite(block) & (block == np.floor(block))).all():
                raise MmnnError("The gold standard holds fractions: give whole-number class ids.")
        return block.astype(np.int64)

    def _by_class(self, counts: Counter[int]) -> Counter[int]:
        merged: Counter[int] = Counter()
        for found, count in counts.items():
            merged[self.single_class if self.single_class and found else found] += count
        return merged


def annotated_region(example: Example) -> Box:
    """A gold standard that covers a small part of a huge image says so, and spares the search."""
    return getattr(example.gold, "annotated_region", example.view.whole)


def _count(block: np.ndarray) -> Counter[int]:
    ids, counts = np.unique(block[block >= 0], return_counts=True)
    return Counter(dict(zip(ids.tolist(), counts.tolist(), strict=True)))


def _single_class(found: set[int], clicked: set[int], ids: str) -> int | None:
    """The one class that every id above 0 stands for, in a 0/255 or an instance mask."""
    found, clicked = found - {0}, clicked - {0}
    if ids == "classes" or not found:
        return None
    if ids == "objects" and len(clicked) > 1:
        raise MmnnError(
            "A gold standard of objects has one class, and the points have several: give class ids."
        )
    few = len(found) <= MOST_CLASSES
    if ids == "objects" or (len(clicked) == 1 and not (few and clicked < found)):
        return min(clicked, default=1)
    if len(clicked) != 1 and (few or found <= clicked):
        return None
    if len(clicked) > 1:
        raise MmnnError(
            f"The gold standard has {len(found)} ids and the points have {len(clicked)} classes: "
            "give a gold standard of class ids, or set gold_ids to 'classes'."
        )
    warnings.warn(
        f"The gold standard's {len(found)} ids are taken as objects of one class: set gold_ids to "
        "'objects' to confirm that, or to 'classes'.",
        MmnnWarning,
        stacklevel=2,
    )
    return min(clicked, default=1)
