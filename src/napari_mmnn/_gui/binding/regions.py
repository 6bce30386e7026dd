"""How much of an image is computed: all of it, or for a huge one the part on screen."""

import math
from collections.abc import Sequence

from napari_mmnn._image.tiles import shape_of
from napari_mmnn._image.view import Box, Image

_MOST_IN_MEMORY = 2**26
_MOST_FROM_DISK = 2**23
_MOST_IN_A_WINDOW = 2**23


def is_huge(image: Image, in_memory: bool) -> bool:
    return math.prod(image.grid) > (_MOST_IN_MEMORY if in_memory else _MOST_FROM_DISK)


def window_on(seen: Box, image: Image, tile: Sequence[int]) -> Box:
    """Whole tiles around `seen`; around its middle, if it is too much."""
    spans = list(seen)
    while math.prod(shape_of(tuple(spans))) > _MOST_IN_A_WINDOW:
        sizes = shape_of(tuple(spans))
        longest = sizes.index(max(sizes))
        trim = max(sizes[longest] // 16, 1)
        spans[longest] = slice(spans[longest].start + trim, spans[longest].stop - trim)
    return tuple(
        slice(span.start // step * step, min(-(-span.stop // step) * step, size))
        for span, step, size in zip(spans, tile, image.grid, strict=True)
    )
