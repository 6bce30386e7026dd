"""What learned objects were found by, as images to show."""

from functools import partial

import numpy as np
from scipy import ndimage as ndi
from skimage.segmentation import find_boundaries

from napari_mmnn._image.tiles import grown, tiles, within
from napari_mmnn._image.view import Box
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.counted import Objects
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.partition import clipped
from napari_mmnn._objects.plane_surface import PlaneSurface, plane_surface
from napari_mmnn._objects.surface import Surface, surface_in
from napari_mmnn._objects.view import BoxArray

_NAMES = ("depth", "depth by shape", "depth by look", "seeds", "borders")


def object_maps(evidence: Evidence, objects: Objects) -> dict[str, BoxArray]:
    """Lazy float32 images from 0 to about 1, by name. Objects that were not learned have none."""
    given = evidence.instances or objects.corrections.fixed is not None
    if objects.settings.radius is None or given:
        return {}
    return {
        name: BoxArray(partial(_frames, name, evidence, objects), objects.image, np.float32)
        for name in _NAMES
    }


def _frames(name: str, evidence: Evidence, objects: Objects, box: Box) -> np.ndarray:
    frames = tiles(box, (1, *objects.image.grid[1:]))
    return np.stack([_map(name, evidence, objects, frame) for frame in frames])


def _map(name: str, evidence: Evidence, objects: Objects, box: Box) -> np.ndarray:
    settings = objects.settings
    rim = clipped(grown(box, (1, 2, 2)), objects.image.grid)
    ids = objects.ids_in(rim)[0]
    core = within(box, rim)[1:]
    if name == "borders":
        return np.stack([find_boundaries(plane, mode="inner") for plane in ids])[core]
    paint = Corrections(objects.corrections.paint)
    surface: PlaneSurface | Surface
    if evidence.has_merge_tree:
        surface = plane_surface(evidence, settings, paint, rim, box)
        by_look = surface.outlining.depth
    else:
        surface = surface_in(evidence, settings, paint, rim, box)
        by_look = surface.confidence
    if name == "seeds":
        tops = (ids > 0) & (surface.height == ndi.maximum_filter(surface.height, 3))
        return np.asarray(ndi.maximum_filter(tops, (1, 3, 3))[core])
    if name == "depth by look":
        return np.asarray(np.maximum(by_look[core], 0))
    values = surface.height if name == "depth" else surface.distance / (settings.radius or 1)
    return np.asarray((np.maximum(values, 0) * (surface.classes > 0))[core])
