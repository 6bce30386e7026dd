"""The objects that other settings would find in a window, without searching it again."""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._objects.basins import basin_graph
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.counted import least_confidence
from napari_mmnn._objects.partition import Partition
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.surface import ball_size, basins_in
from napari_mmnn._training.objects.windows import Window


class Hills:
    """It serves any settings with the `surface` of these."""

    def __init__(
        self, window: Window, scores: np.ndarray, class_ids: Sequence[int], settings: ObjectSettings
    ) -> None:
        evidence = window.evidence(scores, class_ids)
        basins = basins_in(evidence, settings, Corrections(), evidence.image.whole)
        self.grid, self.sides, self.radius = evidence.image.grid, window.sides, settings.radius or 1
        self.block, self._landscape = basins.block, basin_graph([basins], self.grid)

    def parted(self, depth: float, usual_size: float | None) -> Partition:
        return Partition(self.grid, [self.block], self._landscape.merged(depth, usual_size))

    def objects(self, settings: ObjectSettings) -> tuple[Partition, np.ndarray]:
        """All of them, and which are sure enough to count."""
        usual = settings.elongation * ball_size(self.radius, self.sides)
        objects = self.parted(settings.split_depth / self.radius, usual)
        return objects, objects.confidence() >= least_confidence(objects, settings, usual)
