"""Which parts of the images are added up in each row of a check's tables."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from napari_mmnn._checks.record import CheckedImage

Heading = dict[str, str | int | None]


class Part(NamedTuple):
    """One region of one image at one time point: the smallest thing that gets an interval."""

    image: int
    region: int
    t: int


class Row(NamedTuple):
    """The first columns of a row, and the indices of the parts that it adds up."""

    heading: Heading
    parts: list[int]


def single_rows(images: Sequence[CheckedImage], parts: Sequence[Part]) -> list[Row]:
    """A row for each part."""
    with_titles = len(images) > 1 or bool(images[0].title)
    with_time = any("T" in image.axes for image in images)
    rows = []
    for index, part in enumerate(parts):
        image = images[part.image]
        heading: Heading = {}
        if with_titles:
            heading["image"] = image.title or part.image
        heading["region"] = part.region
        heading["region name"] = image.regions[part.region]
        if with_time:
            heading["t"] = part.t if "T" in image.axes else None
        rows.append(Row(heading, [index]))
    return rows


def pooled_rows(images: Sequence[CheckedImage], parts: Sequence[Part]) -> list[Row]:
    """A row for each region name, over all images and time points."""
    members: dict[str, list[int]] = {}
    for index, part in enumerate(parts):
        members.setdefault(images[part.image].regions[part.region], []).append(index)
    return [Row({"region name": name}, indices) for name, indices in members.items()]


def group_rows(images: Sequence[CheckedImage], parts: Sequence[Part]) -> list[Row]:
    """A row for each group of images and region name. `images` says how many it holds."""
    members: dict[tuple[str, str], list[int]] = {}
    for index, part in enumerate(parts):
        image = images[part.image]
        members.setdefault((image.group, image.regions[part.region]), []).append(index)
    rows = []
    for (group, name), indices in members.items():
        image_count = len({parts[index].image for index in indices})
        rows.append(Row({"group": group, "images": image_count, "region name": name}, indices))
    return rows


def regrouped(
    images: Sequence[CheckedImage], groups: Mapping[str, str]
) -> tuple[CheckedImage, ...]:
    """The images with other groups. One whose title is not in `groups` gets the group ""."""
    return tuple(
        image.model_copy(update={"group": groups.get(image.title, "")}) for image in images
    )
