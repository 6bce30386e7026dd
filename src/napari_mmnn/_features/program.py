"""From the filters of one channel to a list of operations, each over just the range it needs."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_mmnn._features.filters import RAW, TOTAL, Plane, expression
from napari_mmnn._features.operations import LANES, Op, Target

_TAPS = {Op.BLUR: 2, Op.GREATEST: 1, Op.LEAST: 1, Op.SLOPE: 1, Op.BEND: 1, Op.TWIST: 1}
_SEPARABLE = (Op.BLUR, Op.GREATEST, Op.LEAST)
_SHORT = (Op.GREATEST, Op.LEAST, Op.SHORTEN, Op.SHORT_SUBTRACT)
_FLAT = (0, 0, 0)
Steps = tuple[tuple[int, int, int], ...]


class Program(NamedTuple):
    """One row for each operation. Planes 0 and 1 hold the channel and the sum of all channels."""

    ops: np.ndarray
    targets: np.ndarray
    planes: np.ndarray  # (n, 4): the target and the inputs; a feature's row for a target
    widths: np.ndarray  # (n, 4): 2 where that plane holds 16 bits, else 1
    halos: np.ndarray  # (n, 3): how far past the tile the result is needed
    jumps: np.ndarray  # (n, 3) voxels
    levels: np.ndarray
    units: np.ndarray  # (n, 2): a feature's zero and unit
    shared: np.ndarray  # the operations on the sum of all channels, which only the first need run
    plane_count: int
    reach: tuple[int, ...]

    @property
    def emitted(self) -> np.ndarray:
        return np.asarray(self.targets == Target.FEATURE.value)

    def laid_out(self, shape: tuple[int, ...], reach: tuple[int, ...], channel: int) -> np.ndarray:
        """The steps of `operations.run` for a block whose tile lies `reach` in from each side.

        The plane `channel` stands in for plane 0, which is left as slack before the others.
        """
        strides = strides_of(shape)
        starts = (np.array(reach) - self.halos) @ strides
        ends = shape[0] * strides[0] - (strides[1] - shape[2]) - starts
        starts -= np.where(self.emitted, 0, starts % LANES)
        planes = np.where(self.planes, self.planes, channel)
        offsets = planes * plane_size(shape) * self.widths + starts[:, None]
        offsets[:, 0] = np.where(self.emitted, self.planes[:, 0], offsets[:, 0])
        jumps = self.jumps * strides
        return np.column_stack([self.ops, offsets, ends - starts, jumps, self.targets])


def strides_of(shape: tuple[int, ...]) -> np.ndarray:
    """Rows are whole vectors, since one that lies across two cache lines costs double."""
    row = -(-shape[2] // LANES) * LANES
    return np.array([shape[1] * row, row, 1])


def plane_size(shape: tuple[int, ...]) -> int:
    return int(shape[0] * strides_of(shape)[0] + 2 * LANES)


class _Step(NamedTuple):
    op: int
    inputs: tuple[int, ...]  # earlier steps
    jumps: tuple[int, ...] = _FLAT
    level: int = 0
    row: int = -1  # of the feature that it gives, in place of a plane
    units: tuple[float, float] = (0, 1)


@lru_cache(64)
def program(filters: tuple[tuple[str, int], ...], steps: Steps) -> Program:
    """`steps` has each level's voxels between taps."""
    listed = [_Step(Op.CHANNEL, ()), _Step(Op.TOTAL, ())]
    numbers = {RAW: 0, TOTAL: 1}

    def add(plane: Plane) -> int:
        if plane not in numbers:
            inputs = tuple(map(add, plane.inputs))
            z, y, x = steps[plane.level] if plane.op in _TAPS else _FLAT
            if z and plane.op in _SEPARABLE:
                listed.append(_Step(plane.op, inputs, (z, 0, 0)))
                inputs, z = (len(listed) - 1,), 0
            listed.append(_Step(plane.op, inputs, (z, y, x), plane.level))
            numbers[plane] = len(listed) - 1
        return numbers[plane]

    # Level by level, so that few planes wait for a later use.
    for row in sorted(range(len(filters)), key=lambda row: filters[row][1]):
        plane = expression(*filters[row])
        if Op.ADD <= plane.op <= Op.RANK:  # worked out on the way, with no plane of its own
            op, inputs = plane.op, plane.inputs
        else:
            op, inputs = Op.SHORT_COPY if plane.op in _SHORT else Op.COPY, (plane,)
        listed.append(_Step(op, tuple(map(add, inputs)), row=row, units=(plane.zero, plane.unit)))
    halos = _halos(listed)
    shared = {1}
    for k, step in enumerate(listed):
        if step.op == Op.BLUR and step.inputs[0] in shared:
            shared.add(k)
    homes = _homes(listed, sorted(shared | {0}))
    uses = np.array([(k, *(step.inputs * 3)[:3]) for k, step in enumerate(listed)][2:])
    planes = homes[uses]
    ops, _, jumps, levels, rows, units = map(
        np.array, zip(*(s._replace(inputs=()) for s in listed[2:]), strict=True)
    )
    planes[:, 0] = np.where(rows >= 0, rows, planes[:, 0])
    widths = np.array([1 + (step.op in _SHORT) for step in listed])[uses]
    reach = tuple(halos[:2].max(axis=0).tolist())
    once = np.isin(np.arange(2, len(listed)), list(shared))
    targets = np.select(
        [rows >= 0, widths[:, 0] > 1], [Target.FEATURE, Target.SHORTS], Target.FLOATS
    )
    return Program(
        ops, targets, planes, widths, halos[2:], jumps, levels, units, once, homes.max() + 1, reach
    )


def _halos(listed: list[_Step]) -> np.ndarray:
    halos = np.zeros((len(listed), 3), int)
    for k, step in reversed(list(enumerate(listed))):
        for place, source in enumerate(step.inputs):
            taps = 0 if place else _TAPS.get(Op(step.op), 0)
            halos[source] = np.maximum(halos[source], halos[k] + taps * np.array(step.jumps))
    return halos


def _homes(listed: list[_Step], fixed: list[int]) -> np.ndarray:
    """The plane that each step writes to: the one last freed, which is likeliest to be cached."""
    last_use = {source: k for k, step in enumerate(listed) for source in step.inputs}
    homes, free, count = [0, 1], list[int](), len(fixed)
    for k, step in list(enumerate(listed))[2:]:
        if step.row >= 0:
            homes.append(0)
        elif k in fixed:
            homes.append(fixed.index(k))
        else:
            if not free:
                free, count = [count], count + 1
            homes.append(free.pop())
        free += [homes[s] for s in set(step.inputs) - set(fixed) if last_use[s] == k]
    return np.array(homes)
