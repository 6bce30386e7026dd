"""Where the model is unsure, and where a click would teach it most."""

import numpy as np
from scipy import ndimage as ndi

from napari_mmnn._features.source import survey_boxes
from napari_mmnn._image.tiles import Progress, corner_of, map_on_cores
from napari_mmnn._image.view import Box
from napari_mmnn._model.decision import leads
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec

_PATCH = 3.0  # σ in pixels: an unsure patch outweighs the thin unsure rim that every object has
_ELBOW_ROOM = 8


def typical_lead(spec: ModelSpec, sample: np.ndarray) -> float:
    """A sure pixel's lead. Outputs have no common scale, so uncertainty is relative to it."""
    return max(float(np.percentile(leads(spec.margins(sample)).max(axis=0), 75)), 1e-30)


def uncertainty(predictor: Predictor, box: Box, lead: float) -> np.ndarray:
    """1 where two classes tie, and near 0 at the typical lead."""
    with np.errstate(over="ignore"):
        return np.exp(predictor.scores(box).max(axis=0, keepdims=True) * np.float32(-3 / lead))


def next_click(
    predictor: Predictor, lead: float, clicked: np.ndarray, progress: Progress | None = None
) -> np.ndarray:
    """The middle of the most unsure patch, along T, Z, Y and X, away from (n, 4) `clicked`."""

    def best_in(box: Box) -> tuple[float, list[int]]:
        doubt = ndi.gaussian_filter(
            uncertainty(predictor, box, lead)[0], (0, _PATCH, _PATCH), mode="constant"
        )
        for t, z, y, x in (clicked - corner_of(box)).tolist():
            if t == 0 and 0 <= z < len(doubt):
                rows, columns = (
                    slice(max(at - _ELBOW_ROOM, 0), max(at + _ELBOW_ROOM, 0)) for at in (y, x)
                )
                doubt[z, rows, columns] *= 0.01
        place = np.add((0, *np.unravel_index(doubt.argmax(), doubt.shape)), corner_of(box))
        return float(doubt.max()), place.tolist()

    return np.array(
        max(
            map_on_cores(best_in, survey_boxes(predictor.image, predictor.tile, share=4), progress)
        )[1]
    )
