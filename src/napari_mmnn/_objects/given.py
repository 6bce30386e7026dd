"""Objects that another tool found, given as an id for each."""

import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from napari_mmnn._image.view import Box, Image
from napari_mmnn._notices import Notice, NoticeKind
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.components import connected_pieces, joined_across_faces
from napari_mmnn._objects.partition import Partition, column
from napari_mmnn._objects.settings import ObjectSettings

UNCLASSIFIED = "Unclassified"
_FOREIGN_IDS = range(1000, 2**16 - 1)  # for classes that the model does not have
_LARGE_PATCH = 0.2  # of an object's largest patch; smaller patches are fragments of its outline
_PATCHES_PER_OBJECT = 1.5  # with as many, ids are probably not those of objects
_LAST_IDS = (2**8 - 1, 2**16 - 1)  # after these, the ids of an 8-bit or 16-bit image start again


@dataclass(frozen=True, eq=False)
class OutlinedObjects(Image):
    """Ids that were filled in from outlines, so each is surely one object.

    `classes` has the name of each id's class, or "".
    """

    classes: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def on(cls, image: Image, ids: object, classes: Mapping[int, str]) -> "OutlinedObjects":
        return cls(ids, image.label_axes, image.spacing, image.unit, image.origin, classes=classes)


def given_classes(
    classes: Mapping[int, str], model_names: Mapping[int, str]
) -> tuple[dict[int, int], dict[int, str]]:
    """The class id of each object's id, and the names of the classes that the model lacks.

    Such a class gets an id that follows from its name, so that it is the same in every image of a
    batch. If no object has a class, all are of class 1.
    """
    if not any(classes.values()):
        return dict.fromkeys(classes, 1), {}
    known = {name.casefold(): class_id for class_id, name in model_names.items()}
    class_ids: dict[str, int] = {}
    new_names: dict[int, str] = {}
    for name in sorted({name or UNCLASSIFIED for name in classes.values()}):
        number = re.fullmatch(r"(?:class )?([1-9][0-9]{0,2})", name)
        if name.casefold() in known:
            class_ids[name] = known[name.casefold()]
        elif number:
            class_ids[name] = int(number[1])
        else:
            class_id = _FOREIGN_IDS[zlib.crc32(ascii(name).encode()) % len(_FOREIGN_IDS)]
            while class_id in new_names or class_id in model_names:
                class_id += 1
            class_ids[name] = class_id
            new_names[class_id] = name
    return {k: class_ids[name or UNCLASSIFIED] for k, name in classes.items()}, new_names


def given_pieces(read: Callable[[Box], np.ndarray], box: Box) -> Block:
    """The pieces' classes are their ids."""
    return connected_pieces(box, read(box))


def given_objects(
    grid: Sequence[int], tiles: Sequence[Block], class_of_id: Mapping[int, int] | None
) -> tuple[Partition, np.ndarray, list[Notice]]:
    """The objects, their ids, and any warning. `class_of_id` is None for an image of ids.

    Pixels of one id at one time point are one object, whether or not they touch. But an image
    with one id for all is a mask, and is taken as its connected areas.
    """
    ids, id_rank = np.unique(column(tiles, "classes").astype(np.int64), return_inverse=True)
    patches = joined_across_faces(tiles)
    if not len(ids) or (len(ids) == 1 and class_of_id is None):
        blocks = [replace(tile, classes=np.ones(len(tile), np.uint16)) for tile in tiles]
        objects = Partition(grid, blocks, patches)
        return objects, np.repeat(ids, objects.count), []

    # An id that was painted in later has no class of its own.
    classes = np.array([(class_of_id or {}).get(k, 1) for k in ids.tolist()], np.int32)
    blocks = []
    for tile in tiles:
        tile_ids = tile.classes.astype(np.int64)
        blocks.append(replace(tile, keys=tile_ids, classes=classes[np.searchsorted(ids, tile_ids)]))
    times = np.repeat([tile.box[0].start for tile in tiles], list(map(len, tiles)))
    time_and_id, groups = np.unique(times * len(ids) + id_rank, return_inverse=True)
    objects = Partition(grid, blocks, groups)

    group_of_patch = np.zeros(patches.max() + 1, np.int64)
    group_of_patch[patches] = groups
    patch_sizes = np.bincount(patches, column(tiles, "sizes"))
    warnings = _scattered(group_of_patch, patch_sizes, int(ids[-1]), class_of_id is not None)
    return objects, ids[time_and_id[objects.groups] % len(ids)], warnings


def _scattered(
    owners: np.ndarray, sizes: np.ndarray, last_id: int, are_outlines: bool
) -> list[Notice]:
    """`owners` has the object of each connected patch, and `sizes` the patches' sizes."""
    largest = np.zeros(owners.max() + 1)
    np.maximum.at(largest, owners, sizes)
    patches = int((sizes > _LARGE_PATCH * largest[owners]).sum())
    finding = f"The {len(largest):,} given objects lie in {patches:,} separate patches."
    if not are_outlines and last_id in _LAST_IDS and len(sizes) > len(largest) >= last_id / 2:
        advice = (
            f"The ids end at {last_id:,}, the most that this type of image can hold. If they "
            "started again there, the count is too low: save the ids as a 32-bit image."
        )
    elif patches < _PATCHES_PER_OBJECT * len(largest):
        return []
    elif are_outlines:
        advice = (
            "Each outline counts once, however many parts it has. To count the parts, split it "
            "first: in Fiji, with ROI Manager > More > Split."
        )
    else:
        advice = (
            "If their ids are classes, or start again in each slice, the count is wrong: give "
            "each object its own id."
        )
    return [Notice(NoticeKind.GIVEN_OBJECTS, f"{finding} {advice}")]


def unused_settings(settings: ObjectSettings) -> list[Notice]:
    """Another tool's objects keep their outlines, so settings that would change those are idle."""
    is_set = {"split": settings.split, "fill_holes": settings.fill_holes}
    names = [name for name, value in is_set.items() if value]
    if not names:
        return []
    text = (
        f"The setting(s) {' and '.join(names)} do not apply to another tool's objects, which keep "
        "their own outlines. Change the objects in that tool, or turn the setting(s) off."
    )
    return [Notice(NoticeKind.GIVEN_OBJECTS, text)]
