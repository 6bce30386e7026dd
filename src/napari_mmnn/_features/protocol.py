"""What every source of features provides: the filters, the discs, and a pretrained network."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.exposure import Exposure
from napari_mmnn._features.intensity import Intensity
from napari_mmnn._image.tiles import Patch
from napari_mmnn._image.view import Box, Image
from napari_mmnn._schema import Schema


class Description(NamedTuple):
    """One feature in a user's words.

    `channel` is an index into the channels that the model reads, or words for a mixture of them.
    """

    channel: int | str
    scale: str
    kind: str


class Request(NamedTuple):
    """A box of an image, at one time point, whose features are wanted. It may pass the border."""

    image: Image
    box: Box
    patch: Patch  # the pixels of the box with the recipe's halo, read when first needed
    intensity: Intensity
    exposure: Exposure | None
    cache: FeatureCache


class FeatureSet(Schema):
    """A source of features. Its fields are saved in the model file.

    A pixel's features must not depend on the box that they are asked for in.
    """

    @property
    def size(self) -> int:
        """The number of features."""
        raise NotImplementedError

    @property
    def is_local(self) -> bool:
        """Whether it reads nothing but `Request.patch`. Slides then take some short cuts."""
        return False

    def check_files(self) -> None:
        """Raises `MmnnError` if a file that it needs is missing or has changed."""

    def descriptions(self) -> list[Description]:
        raise NotImplementedError

    def features(self, request: Request) -> np.ndarray:
        """(size, Z, Y, X) for the request's box."""
        raise NotImplementedError


class FeatureMaps(FeatureSet):
    """A source that `network=` names, and whose features join those of the filters.

    Its values are floats of any range: the recipe brings them to 8 bits. `networks.py` lists the
    subclasses.
    """

    @classmethod
    def accepts(cls, network: str) -> bool:
        """Whether this class is the one for a value of the setting `network`."""
        raise NotImplementedError

    @classmethod
    def identity(cls, network: str) -> Hashable:
        """A value that changes when the features would, such as a file's checksum."""
        raise NotImplementedError

    @classmethod
    def fitted(cls, network: str, samples: Sequence[Request]) -> Self:
        """The source, adapted to some boxes of the training images."""
        raise NotImplementedError
