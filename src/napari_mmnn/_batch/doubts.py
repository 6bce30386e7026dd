"""Which images of a batch to look at first, and why."""

from collections.abc import Sequence
from typing import NamedTuple

from napari_mmnn._batch.headlines import Headline
from napari_mmnn._batch.records import Findings
from napari_mmnn._model.spec import ModelSpec


class Doubt(NamedTuple):
    """`weight` is 1 at the limit of doubt, and orders the images."""

    kind: str
    text: str
    weight: float


def find_doubts(
    spec: ModelSpec, images: Sequence[Findings], numbers: Sequence[Sequence[Headline]]
) -> list[list[Doubt]]:
    return [[Doubt("input", text, 3) for text in image.warnings] for image in images]
