"""The objects that the depth of saddles gives in a window, for any depth, from one watershed."""

import numpy as np

from napari_mmnn._objects.basins import basin_graph, least_confidence
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.partition import Partition
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.sizes import learned_sides, usual_sizes
from napari_mmnn._objects.surface import basins_in


class Hills:
    """It serves any settings that have the same `surface` as those that it was made with."""

    def __init__(self, evidence: Evidence, settings: ObjectSettings) -> None:
        basins = basins_in(evidence, settings, Corrections(), evidence.image.whole)
        self.grid = evidence.image.grid
        self.sides = learned_sides(evidence)
        self.radius = settings.radius or 1
        self.block = basins.block
        self._graph = basin_graph([basins], self.grid)

    def split_at(self, depth: float) -> Partition:
        """Split at every saddle that lies `depth` of the peak's height below it."""
        return Partition(self.grid, [self.block], self._graph.merged(depth, None))

    def objects(self, settings: ObjectSettings) -> tuple[Partition, np.ndarray]:
        """All the objects, and which of them count."""
        usual = usual_sizes(settings, self.sides, self._graph.classes)
        groups = self._graph.merged(settings.split_depth / self.radius, usual)
        objects = Partition(self.grid, [self.block], groups)
        usual = usual_sizes(settings, self.sides, objects.classes)
        least = least_confidence(objects, settings.min_confidence, usual)
        return objects, objects.confidence() >= least
