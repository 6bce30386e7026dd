"""The columns of the table for all objects, counted or not. Each is worked out once, on demand."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from napari_mmnn._areas.areas import pixel_size
from napari_mmnn._image.tiles import Progress, corner_of, shape_of
from napari_mmnn._image.view import Image
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.editing import Edited
from napari_mmnn._objects.intensities import intensity_measures, piece_sums
from napari_mmnn._objects.memo import Memo
from napari_mmnn._objects.partition import sides_of
from napari_mmnn._objects.shapes import shape_measures

Run = Callable[[Callable[[Any], Any], Sequence[Any], Progress | None], Iterable[Any]]
"""Gives the result of some work for each item, in any order, as `map_on_cores` does."""


class Measures:
    """`labels` holds the ids that another tool gave the objects, before any edit."""

    def __init__(
        self, edited: Edited, labels: np.ndarray | None, image: Image, memo: Memo, run: Run
    ) -> None:
        self.objects, self.corrected, self.vouched = edited.objects, *edited[2:]
        self.labels = None if labels is None else np.append(0, labels)[edited.sources]
        self.image, self._memo, self._run = image, memo, run
        self._intensities: dict[str, np.ndarray] | None = None

    @cached_property
    def _shapes(self) -> dict[str, np.ndarray]:
        spacing, grid = dict(self.image.spacing), self.image.grid
        sides, unit = sides_of(spacing, grid), "px"
        if pixel_size(self.image):
            sides, unit = (
                sides / sides[2] * (spacing.get("X") or spacing["Y"]),
                self.image.unit or "unit",
            )
        return shape_measures(self.objects, np.where(np.isinf(sides), 1, sides), unit)

    @cached_property
    def confidence(self) -> np.ndarray:
        return self.objects.confidence()

    def forget_pieces(self) -> None:
        """Free what was kept for other settings and edits. It is worked out again if needed."""
        self._memo.clear()

    def forget_columns(self) -> None:
        self._intensities = None
        vars(self).pop("_shapes", None)

    def middles(self) -> np.ndarray:
        """(objects, 4) centroids along T, Z, Y and X, in pixels."""
        along = [self._shapes[f"{axis} (px)"] for axis in "zyx"]
        return np.column_stack([self.objects.low[:, 0], *along])

    def sizes_and_places(self) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {"pixels": self.objects.sizes}
        if size := pixel_size(self.image):
            columns[size[0]] = self.objects.sizes * size[1]
        axes = [f"{axis.lower()} (px)" for axis in "ZYX" if axis in self.image.axes]
        return columns | {name: self._shapes[name] for name in axes}

    def shapes(self) -> dict[str, np.ndarray]:
        image, shapes, columns = self.image, dict(self._shapes), {}
        for axis in "ZYX":
            at = shapes.pop(f"{axis.lower()} (px)")
            if axis in image.axes and axis in image.spacing:
                heading = f"{axis.lower()} ({image.unit or 'unit'})"
                columns[heading] = at * image.spacing[axis] + image.origin.get(axis, 0)
        return columns | shapes

    def intensities(self, progress: Progress | None = None) -> dict[str, np.ndarray]:
        if self._intensities is None:
            blocks = [block for block, _ in self.objects.owned()]
            places = [("sums", corner_of(block.box), shape_of(block.box)) for block in blocks]
            sums = [self._memo.held(p, block) for p, block in zip(places, blocks, strict=True)]
            stale = [(k, block) for k, block in enumerate(blocks) if sums[k] is None]
            for k, own in self._run(partial(_summed, self.image), stale, progress) if stale else ():
                self._memo.put(places[k], blocks[k], own)
                sums[k] = own
            self._intensities = intensity_measures(self.objects, sums, self.image)
        return self._intensities


def _summed(image: Image, work: tuple[int, Block]) -> tuple[int, np.ndarray]:
    return work[0], piece_sums(image, work[1])
