"""What objects are found in, given box by box."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from napari_mmnn._features.exposure import Exposure
from napari_mmnn._image.view import Box, Image
from napari_mmnn._objects.splitting import Splitting


@dataclass(frozen=True)
class Evidence:
    """It pickles if its parts do, and so can go to other machines.

    `classes` gives a box's (Z, Y, X) class ids, or with `instances` its object ids. Pixels that
    are NaN in `image` are in no object.

    `scores` serves learned objects, with float32 (1 + classes, Z, Y, X): how much a pixel looks
    like an object's middle, and then the lead of each of `class_ids` over the background. Both
    are about 1 in a usual middle. With `drawn`, outlines come from `classes` all the same.
    `zoom` is how many of the image's pixels span one of those that the objects were learned on.
    `is_glass` says that the model skips all of a box as empty glass.
    `class_of_id` has the class of each of the `instances`, if they come from outlines.
    `splitting` is the model's, and `exposure` matches a time point to the training image.
    """

    image: Image
    classes: Callable[[Box], np.ndarray]
    instances: bool = False
    scores: Callable[[Box], np.ndarray] | None = None
    class_ids: tuple[int, ...] = (1,)
    drawn: bool = True
    zoom: tuple[float, float, float] = (1, 1, 1)
    is_glass: Callable[[Box], bool] | None = None
    class_of_id: Mapping[int, int] | None = None
    splitting: Splitting | None = None
    exposure: Callable[[int], Exposure | None] | None = None

    @property
    def has_merge_tree(self) -> bool:
        """Whether learned objects are split by a merge tree, and not by the depth of saddles."""
        return self.splitting is not None and self.scores is not None and self.image.grid[1] == 1
