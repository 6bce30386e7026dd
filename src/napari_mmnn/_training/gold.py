"""Reading gold standards: which class each id stands for, and a sample of each class."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._image.tiles import corner_of, shape_of, tile_at, tiles
from napari_mmnn._image.view import Box
from napari_mmnn._model.decision import MAX_CLASS_ID
from napari_mmnn._objects.components import connected_pieces, joined_across_faces
from napari_mmnn._objects.partition import Partition
from napari_mmnn._training.example import Example

MOST_CLASSES = 16  # more ids than this, with no points to say otherwise, number objects
_SURELY_OBJECTS = 5  # so many ids, if each is one patch and they look alike
_MOST_TILES = 48  # for each class; it bounds how much of a large image is read
_KEPT_PIXELS = 2**20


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
        self._kept: dict[object, np.ndarray] = {}
        self.complete = True
        id_sizes: Counter[int] = Counter()
        for index, example in enumerate(examples):
            if example.gold is None:
                continue
            for box in boxes_to_read(example):
                block = self._read(index, box)
                counts = _count(block)
                self.complete &= counts.total() == block.size
                if counts:
                    self._counts.append((index, box, counts))
                    id_sizes.update(counts)
        clicked = {int(k) for example in examples for k in example.classes}
        if ids == "auto" and any(getattr(e.gold, "holds_classes", False) for e in examples):
            ids = "classes"
        if ids == "auto" and not clicked - {0} and self._are_objects(id_sizes.keys() - {0}):
            ids = "objects"
        few = 1 < len(id_sizes) <= MOST_CLASSES
        if (
            ids == "auto"
            and self.complete
            and few
            and 0 not in id_sizes
            and len(clicked - {0}) == 1
        ):
            raise MmnnError(
                f"The gold standard has ids {', '.join(map(str, sorted(id_sizes)[:5]))} and no 0, "
                "as ilastik numbers its classes, and here 0 is the background: set its id to 0."
            )
        self.single_class = _single_class(set(id_sizes), clicked, ids)
        self.sizes = self._by_class(id_sizes)
        if max(self.sizes, default=0) > MAX_CLASS_ID:
            raise MmnnError(f"The gold standard has ids past {MAX_CLASS_ID}: renumber its classes.")

    def classes_in(self, index: int, box: Box) -> np.ndarray:
        """(T, Z, Y, X) class ids; negative where nothing is annotated."""
        block = self._read(index, box)
        return np.where(block > 0, self.single_class, block) if self.single_class else block

    def warn_if_contradicted(self, clicks: Pixels) -> None:
        """As by an inverted mask, or one whose classes are numbered otherwise."""
        if not self._counts:
            return
        checked = clicks.take(np.arange(0, len(clicks.classes), len(clicks.classes) // 32 + 1))
        pairs = [
            (k, self.classes_in(index, tuple(slice(at, at + 1) for at in place)).item())
            for index, place, k in zip(*(column.tolist() for column in checked[:3]), strict=True)
            if self._examples[index].gold is not None
        ]
        pairs = [pair for pair in pairs if pair[1] >= 0]
        wrong = [clicked for clicked, drawn in pairs if clicked != drawn]
        if len(set(wrong)) > 1 and 2 * len(wrong) > len(pairs):
            warnings.warn(
                "Most points lie on another class in the gold standard: check that the mask is "
                "not inverted, and that its ids are those of the points.",
                MmnnWarning,
                stacklevel=3,
            )

    def annotated_boxes(self) -> list[tuple[int, Box]]:
        return [(index, box) for index, box, _ in self._counts]

    def sample(self, per_class: int, rng: np.random.Generator) -> Pixels:
        """Up to `per_class` pixels of each class, in random order."""
        counts = [self._by_class(in_box) for _, _, in_box in self._counts]
        parts = []
        for class_id, size in sorted(self.sizes.items()):
            held = np.array([in_box[class_id] for in_box in counts])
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

    def _are_objects(self, ids: set[int]) -> bool:
        """A few ids, each one patch and all alike, are more likely objects than classes."""
        if not 3 <= len(ids) <= MOST_CLASSES or len(self._counts) > _MOST_TILES:
            return False
        if not self._look_alike(ids) or not self._one_patch_each():
            return False
        sure = len(ids) >= _SURELY_OBJECTS
        warnings.warn(
            f"The gold standard's {len(ids)} ids each cover one patch, and look alike. They are "
            f"taken as {'objects of one class' if sure else 'classes'}: set gold_ids to 'objects' "
            "or to 'classes' to say which they are.",
            MmnnWarning,
            stacklevel=3,
        )
        return sure

    def _look_alike(self, ids: set[int]) -> bool:
        """Whether their mean colours lie closer together than they lie to the background's."""
        sums: dict[int, np.ndarray] = {}
        for index, box, counts in self._counts:
            block, pixels = self._read(index, box), self._examples[index].view.read(box)
            for k in counts:
                colours = np.nan_to_num(pixels[:, block == k].astype(float), posinf=0, neginf=0)
                sums[k] = sums.get(k, 0) + np.append(colours.sum(axis=1), colours.shape[1])
        if 0 not in sums:
            return False
        background, *means = (sums[k][:-1] / sums[k][-1] for k in (0, *ids))
        middle = np.mean(means, axis=0)
        spread = np.linalg.norm(means - middle, axis=1).mean()
        return bool(
            spread
            < np.linalg.norm(middle - background) * (0.5 if len(ids) >= _SURELY_OBJECTS else 0.1)
        )

    def _one_patch_each(self) -> bool:
        for index, example in enumerate(self._examples):
            blocks = [
                connected_pieces(box, np.maximum(self._read(index, box)[0], 0))
                for example_index, box, _ in self._counts
                if example_index == index
            ]
            patches = Partition(example.view.grid, blocks, joined_across_faces(blocks))
            owners = patches.low[:, 0].astype(np.int64) * 2**31 + patches.classes
            _, owner = np.unique(owners, return_inverse=True)
            large = patches.sizes > 0.1 * np.bincount(owner, patches.sizes)[owner]
            if (np.bincount(owner, large) != 1).any():
                return False
        return True

    def _read(self, index: int, box: Box) -> np.ndarray:
        """The first few tiles are kept, since a fit samples them several times."""
        key = index, corner_of(box), shape_of(box)
        block = self._kept[key] if key in self._kept else read_gold(self._examples[index], box)
        if sum(kept.size for kept in self._kept.values()) + block.size <= _KEPT_PIXELS:
            self._kept[key], block.flags.writeable = block, False
        return block

    def _by_class(self, counts: Counter[int]) -> Counter[int]:
        merged: Counter[int] = Counter()
        for gold_id, count in counts.items():
            merged[self.single_class if self.single_class and gold_id else gold_id] += count
        return merged


def read_gold(example: Example, box: Box) -> np.ndarray:
    """(T, Z, Y, X) ids as they were given; negative where nothing is annotated."""
    block = example.view.like(example.gold).read(box)[0]
    if block.dtype.kind == "f":
        block = np.where(np.isnan(block), -1, block)
        if not (np.isfinite(block) & (block == np.floor(block))).all():
            raise MmnnError("The gold standard holds fractions: give whole-number class ids.")
    return block.astype(np.int64)


def boxes_to_read(example: Example) -> list[Box]:
    """The tiles that may hold annotations. Sparse paint lists its own as `annotated_boxes`."""
    tile = (1, 16 if example.view.size("Z") > 1 else 1, 256, 256)
    painted = getattr(example.gold, "annotated_boxes", None)
    if painted is None:
        return tiles(annotated_region(example), tile)
    parts = (part for box in painted for part in tiles(box, tile))
    boxes = (tile_at(corner_of(part), tile, example.view.grid) for part in parts)
    return [box for _, box in sorted({corner_of(box): box for box in boxes}.items())]


def annotated_region(example: Example) -> Box:
    """The box that holds all annotations. Sparse paint states it, so the rest is not read."""
    return getattr(example.gold, "annotated_region", example.view.whole)


def _count(block: np.ndarray) -> Counter[int]:
    ids, counts = np.unique(block[block >= 0], return_counts=True)
    return Counter(dict(zip(ids.tolist(), counts.tolist(), strict=True)))


def _single_class(drawn: set[int], clicked: set[int], ids: str) -> int | None:
    """The one class that every id above 0 stands for, in a 0/255 or an instance mask."""
    drawn, clicked = drawn - {0}, clicked - {0}
    if ids == "classes" or not drawn:
        return None
    if ids == "objects" and len(clicked) > 1:
        raise MmnnError(
            "A gold standard of objects has one class, and the points have several: give class ids."
        )
    few = len(drawn) <= MOST_CLASSES
    if ids == "objects" or (len(clicked) == 1 and not (few and clicked < drawn)):
        return min(clicked, default=1)
    if len(clicked) != 1 and (few or drawn <= clicked):
        return None
    if len(clicked) > 1:
        raise MmnnError(
            f"The gold standard has {len(drawn)} ids and the points have {len(clicked)} classes: "
            "give a gold standard of class ids, or set gold_ids to 'classes'."
        )
    warnings.warn(
        f"The gold standard's {len(drawn)} ids are taken as objects of one class: set gold_ids to "
        "'objects' to confirm that, or to 'classes'.",
        MmnnWarning,
        stacklevel=2,
    )
    return min(clicked, default=1)
