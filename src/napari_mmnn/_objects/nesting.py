"""Objects inside objects, such as foci in nuclei: who is whose child, and whole parents.

A pixel has one class, so a child would be a hole in its parent. Therefore each level is searched
on its own, with the children's pixels counted as their parents' (`levels_of`), and the
levels are laid over each other (`stacked`). After any edits, `nested` finds each child's parent,
and fills the holes that edits or another tool's objects have left.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import grown, shape_of, tiles, within
from napari_mmnn._image.view import Box
from napari_mmnn._notices import Notice, NoticeKind
from napari_mmnn._objects.blocks import Block
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.partition import Partition, clipped
from napari_mmnn._objects.settings import ObjectSettings

PLANE_TILE = (1, 1, 1024, 1024)
VOLUME_TILE = (1, 64, 256, 256)
# A disc that lies half in its parent has 39 to 50 % of its outline there, and one that only
# touches it from outside has far less.
_LEAST_CONTACT = 1 / 3
_ENCLOSED = 0.95  # of the outline: such an object is a hole in another
_MUCH_OF_A_CLASS = 0.25  # of its area: less than this is taken for stray pixels
_ONLY_CHILDREN = 0.9  # of its area: such a parent is only a stray child that was taken for one
_LAST_KEY = 2**62  # a piece with this key never changes the order of the objects


class Nesting(NamedTuple):
    """`objects` has whole parents, under their children. `parents` has a number, or 0, for each."""

    objects: Partition
    parents: np.ndarray


class _Best(NamedTuple):
    """For the background and each object: the partner that it shares most with, and how much."""

    partner: np.ndarray
    amount: np.ndarray


def level_of(class_id: int, inside: Mapping[int, int]) -> int:
    """0 for a class that lies in no other, 1 for a class inside such a one, and so on."""
    return 1 + level_of(inside[class_id], inside) if class_id in inside else 0


def parent_classes(inside: Mapping[int, int]) -> list[int]:
    """The classes that have children, the innermost first."""
    return sorted(
        set(inside.values()), key=lambda class_id: (-level_of(class_id, inside), class_id)
    )


def class_at_level(class_id: int, level: int, inside: Mapping[int, int]) -> int:
    """The class itself or the one around it on that level; 0 for a class further out."""
    for _ in range(level_of(class_id, inside) - level):
        class_id = inside[class_id]
    return class_id if level_of(class_id, inside) == level else 0


def levels_of(evidence: Evidence, inside: Mapping[int, int]) -> list[Evidence]:
    """The evidence for each level, from the outermost."""
    unknown = sorted({*inside, *inside.values()} - set(evidence.class_ids))
    if unknown and evidence.drawn:
        evidence = replace(evidence, scores=None)  # given labels may have classes of their own
    elif unknown:
        raise MmnnError(
            f"The setting 'inside' names class {unknown[0]}, which the model does not have: mark "
            "an object of that class, or change the setting."
        )
    depth = max(level_of(class_id, inside) for class_id in inside)
    return [_evidence_for_level(evidence, level, inside) for level in range(depth + 1)]


def _evidence_for_level(evidence: Evidence, level: int, inside: Mapping[int, int]) -> Evidence:
    """Only the classes of one level, each with the pixels of all that lies inside it."""
    targets = [class_at_level(class_id, level, inside) for class_id in evidence.class_ids]
    return replace(
        evidence,
        classes=partial(_read_level, evidence.classes, level, inside),
        scores=evidence.scores and partial(_level_scores, evidence.scores, targets),
        class_ids=tuple(sorted(set(targets) - {0})),
        # The merge tree judges an object by its contrast with the background. A child lies on its
        # parent, so most foci would be taken for false. Children are split at saddles instead.
        splitting=None if level else evidence.splitting,
    )


def settings_for_level(settings: ObjectSettings, level: int) -> ObjectSettings:
    """Children's outlines lie nearer to where two classes tie, or faint foci would be lost."""
    return settings.model_copy(update={"level": settings.level / 2}) if level else settings


def paint_for_level(
    paint: SparseArray | None, level: int, inside: Mapping[int, int]
) -> SparseArray | None:
    """Likewise for corrections by brush, which hold a class + 1, and 0 where there is no paint."""
    if paint is None:
        return None
    result = SparseArray(paint.shape, paint.dtype)
    for box, values in paint.blocks():
        classes = _on_level(np.maximum(values, 1) - 1, level, inside)
        result[box] = np.where(values > 0, classes + 1, 0)
    return result


def _on_level(classes: np.ndarray, level: int, inside: Mapping[int, int]) -> np.ndarray:
    result = classes.astype(np.int32) * (level == 0)
    for class_id in inside:
        result[classes == class_id] = class_at_level(class_id, level, inside)
    return result


def _read_level(
    read: Callable[[Box], np.ndarray], level: int, inside: Mapping[int, int], box: Box
) -> np.ndarray:
    return _on_level(read(box), level, inside)


def _level_scores(
    read: Callable[[Box], np.ndarray], targets: Sequence[int], box: Box
) -> np.ndarray:
    """Each class, with those in it, leads over the background and the classes further out."""
    scores = read(box)
    leads = scores[1:]
    target_of_row = np.array(targets)
    merged = np.stack([_joint_lead(leads[target_of_row == k]) for k in sorted(set(targets) - {0})])
    if 0 not in targets:
        return np.concatenate([scores[:1], merged])
    merged -= leads[target_of_row == 0].max(axis=0, initial=0)
    return np.concatenate([merged.max(axis=0, keepdims=True), merged])


def _joint_lead(leads: np.ndarray) -> np.ndarray:
    """Leads above 0 add up. Their maximum would dip around each child, where two classes share."""
    return np.asarray(np.maximum(leads, 0).sum(axis=0) + np.minimum(leads.max(axis=0), 0))


def stacked(levels: Sequence[Partition]) -> Partition:
    """The objects of all levels, given from the outermost. Inner ones are drawn over outer ones."""
    objects = levels[-1]
    for outer in reversed(levels[:-1]):
        blocks = [*outer.blocks, *objects.blocks]
        inner_groups = np.where(objects.owner > 0, objects.owner.astype(np.int64) + outer.count, 0)
        groups = np.concatenate([outer.owner, inner_groups], dtype=np.int64) - 1
        objects = Partition(outer.grid, blocks, groups)
        is_outer = objects.groups < outer.count
        covering, _, _ = _relations(
            objects, _numbers(objects, ~is_outer), _numbers(objects, is_outer)
        )
        covered = np.bincount(covering.partner, covering.amount, objects.count + 1)[1:]
        real = _numbers(objects, covered < _ONLY_CHILDREN * objects.sizes)
        objects = Partition(outer.grid, blocks, real[objects.owner].astype(np.int64) - 1)
    return objects


def nested(objects: Partition, inside: Mapping[int, int]) -> Nesting:
    """`inside` gives a child's class the class of its parent. The objects keep their numbers.

    A child belongs to the parent that covers most of it. If it is a hole, it belongs to the
    parent that most of its outline touches, and its pixels are added to that parent.
    """
    parents = np.zeros(objects.count + 1, np.uint32)
    for parent_class in parent_classes(inside):
        child_classes = [child for child, parent in inside.items() if parent == parent_class]
        children = _numbers(objects, np.isin(objects.classes, child_classes))
        hosts = _numbers(objects, objects.classes == parent_class)
        covering, touching, outlines = _relations(objects, children, hosts)
        is_covered = 2 * covering.amount > np.append(0, objects.sizes)
        is_hole = ~is_covered & (touching.amount >= _LEAST_CONTACT * outlines)
        holes = np.where(is_hole, touching.partner, 0).astype(np.uint32)
        parents += np.where(is_covered, covering.partner, holes).astype(np.uint32)
        objects = _filled(objects, holes, hosts, parent_class)
    return Nesting(objects, parents[1:])


def hole_warnings(
    objects: Partition,
    detected: np.ndarray,
    inside: Mapping[int, int],
    class_name: Callable[[int], str],
) -> list[Notice]:
    """One for each class that is not in `inside`, though much of it is enclosed by another.

    Only a `detected` object can have a hole. A speck that is too small to count still makes one.
    """
    classes = np.unique(objects.classes).tolist()
    if len(classes) < 2:
        return []
    warnings = []
    for class_id in sorted(set(classes) - set(inside)):
        is_member = objects.classes == class_id
        others = detected & ~is_member & ~np.isin(objects.classes, list(inside))
        touching, outlines = _contacts_along_x(
            objects, _numbers(objects, is_member), _numbers(objects, others)
        )
        is_hole = ((touching.partner > 0) & (touching.amount >= _ENCLOSED * outlines))[1:]
        host_classes = objects.classes[touching.partner[1:][is_hole] - 1]
        areas = np.bincount(host_classes, objects.sizes[is_hole], 1)
        if areas.max() < _MUCH_OF_A_CLASS * objects.sizes[is_member].sum():
            continue
        host = int(areas.argmax())
        text = (
            f"{(host_classes == host).sum():,} object(s) of {class_name(class_id)} cut holes in "
            f"objects of {class_name(host)}, and change their area and intensity. Set "
            f"'{class_name(class_id)} inside {class_name(host)}' under Count > For each cell, or "
            f"inside={{{class_id}: {host}}}."
        )
        warnings.append(Notice(NoticeKind.HOLES, text))
    return warnings


def _numbers(objects: Partition, chosen: np.ndarray) -> np.ndarray:
    """Values for `Partition.drawn` that draw only the `chosen` objects."""
    return np.append(0, np.arange(1, objects.count + 1) * chosen).astype(np.uint32)


def _tiles_with(objects: Partition, values: np.ndarray) -> list[Box]:
    whole = tuple(slice(0, size) for size in objects.grid)
    boxes = tiles(whole, PLANE_TILE if objects.grid[1] == 1 else VOLUME_TILE)
    return [box for box in boxes if any(values[owner].any() for _, owner in objects.owned(box))]


def _relations(
    objects: Partition, children: np.ndarray, hosts: np.ndarray
) -> tuple[_Best, _Best, np.ndarray]:
    """For each child: the host that covers it, the host that it touches, and its outline.

    Outlines are counted in pixels' faces, without those on other children or the image's border.
    """
    count = objects.count + 1
    covered = []
    touched = []
    for box in _tiles_with(objects, children):
        window = clipped(grown(box, (1, 1, 1)), objects.grid)
        child_ids = objects.drawn(window, children)[0]
        host_ids = objects.drawn(window, hosts)[0]
        core = within(box, window)[1:]
        in_tile = np.zeros(child_ids.shape, bool)
        in_tile[core] = child_ids[core] > 0
        covered.append(_pair_counts(child_ids[in_tile], host_ids[in_tile], count))
        for axis in range(3):
            before = (slice(None),) * axis + (slice(None, -1),)
            after = (slice(None),) * axis + (slice(1, None),)
            for here, there in ((before, after), (after, before)):
                faces = in_tile[here] & (child_ids[there] == 0)
                touched.append(_pair_counts(child_ids[here][faces], host_ids[there][faces], count))
    return _best(covered, count), _best(touched, count), _totals(touched, count)


def _contacts_along_x(
    objects: Partition, children: np.ndarray, hosts: np.ndarray
) -> tuple[_Best, np.ndarray]:
    """A quick estimate of the last two of `_relations`, from the two ends of each run of pixels."""
    count = objects.count + 1
    touched = []
    for block, owner in objects.owned():
        run_owners = owner[block.pieces]
        starts = block.starts.astype(np.int64)
        stops = starts + block.lengths
        row_length = shape_of(block.box)[3]
        meets_next = stops[:-1] == starts[1:]
        on_left = np.append(0, run_owners[:-1] * meets_next)
        on_right = np.append(run_owners[1:] * meets_next, 0)
        for ends, neighbours in ((starts, on_left), (stops, on_right)):
            faces = (children[run_owners] > 0) & (children[neighbours] == 0)
            faces &= ends % row_length > 0  # what lies beyond the block is not known
            touched.append(_pair_counts(run_owners[faces], hosts[neighbours[faces]], count))
    return _best(touched, count), _totals(touched, count)


def _totals(pair_counts: list[np.ndarray], count: int) -> np.ndarray:
    """For the background and each object, the sum over all pairs in which it is the child."""
    codes, amounts = np.hstack([np.empty((2, 0), np.int64), *pair_counts])
    return np.bincount(codes // count, amounts, count)


def _pair_counts(children: np.ndarray, hosts: np.ndarray, count: int) -> np.ndarray:
    """(2, pairs): each pair as child × `count` + host, and how often it occurs."""
    return np.array(np.unique(children.astype(np.int64) * count + hosts, return_counts=True))


def _best(pair_counts: list[np.ndarray], count: int) -> _Best:
    """Of two hosts that share as much with a child, the one with the lower number wins."""
    codes, amounts = np.hstack([np.empty((2, 0), np.int64), *pair_counts])
    codes, pair = np.unique(codes, return_inverse=True)
    amounts = np.bincount(pair, amounts, len(codes))
    children, hosts = np.divmod(codes, count)
    order = np.lexsort((hosts, -amounts, children))
    order = order[hosts[order] > 0]
    winners = order[np.unique(children[order], return_index=True)[1]]
    best = _Best(np.zeros(count, np.int64), np.zeros(count))
    best.partner[children[winners]] = hosts[winners]
    best.amount[children[winners]] = amounts[winners]
    return best


def _filled(objects: Partition, holes: np.ndarray, hosts: np.ndarray, class_id: int) -> Partition:
    """With each child's pixels also in the parent that `holes` names, where no host has them."""
    blocks = []
    owners = []
    for box in _tiles_with(objects, holes):
        filling = objects.drawn(box, holes)[0] * (objects.drawn(box, hosts)[0] == 0)
        block = Block.of(box, filling, filling)  # so its pieces' classes are their parents
        owners.append(block.classes)
        classes = np.full(len(block), class_id, np.int32)
        blocks.append(replace(block, classes=classes, keys=np.full(len(block), _LAST_KEY)))
    if not blocks:
        return objects
    # The new blocks come first, so that children are drawn over them.
    groups = np.concatenate([*owners, objects.owner], dtype=np.int64) - 1
    return Partition(objects.grid, [*blocks, *objects.blocks], groups)
