"""An empty field, imagined from the background's dabs.

In a crowded image all background is a gap between objects, and a model could take it for "darker
than around". A field with nothing in it would then come out as one object.
"""

import numpy as np

from napari_mmnn._features.multiscale import LEARNED
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._training.auto.dabs import Dabs
from napari_mmnn._training.auto.tuning import BRIGHTNESSES

_SIGNED = ("contrast", "band", "rank", "valley", "ridge", "above", "below")
_APART = 0.15  # of a channel's range


def blank_field(dabs: Dabs, surveyed: Surveyed) -> Dabs | None:
    """As bright as the calmest dab of background, with nothing around.

    None where an object is as bright as that: the flat places may be the object, as in a wound.
    """
    recipe, sample = surveyed.recipe, surveyed.sample
    channels, names, _ = map(np.array, zip(*recipe.rows, strict=True))
    finest = [k for k, row in enumerate(recipe.rows) if row[1:] == ("smooth", 0)]
    ground = np.flatnonzero(dabs.pixels.classes == 0)
    if not len(ground) or len(ground) == len(dabs.clicks) or not finest:
        return None
    bright, signed = np.isin(names, BRIGHTNESSES), np.isin(names, _SIGNED)
    busy = ~(bright | signed | np.isin(names, ("share", LEARNED)))
    calmest = ground[dabs.means[busy][:, ground].sum(axis=0).argmin()]
    values = recipe.unsquash(dabs.means)
    own, objects = values[finest, calmest], values[finest][:, dabs.pixels.classes > 0]
    if np.abs(objects - own[:, None]).max(axis=0).min() < _APART:
        return None
    flat = np.where(bright, own[np.searchsorted(recipe.channels, channels)], values[:, calmest])
    means = recipe.squash(np.where(signed, 0, flat).astype(np.float32)[:, None])
    means[busy, 0] = np.minimum(means[busy, 0], np.percentile(sample[busy, :512], 5, axis=1))
    return dabs.take(np.array([calmest]))._replace(clicks=np.array([-1]), means=means)
