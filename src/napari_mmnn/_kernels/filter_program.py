"""A small compiler: from the filters of one channel to instructions for `filter_interpreter`.

It works in three steps. The expressions are listed so that a part which several filters share is
computed once. Each result gets the halo that its later users need, and no more. And each result
gets a plane of the work array, which is used again once nothing reads it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._kernels.filter_interpreter import Op, Target
from napari_mmnn._kernels.filter_layout import Layout

_RADIUS = {  # in taps; the other operations look at no neighbour
    Op.BLUR: 2,
    Op.DILATE: 1,
    Op.ERODE: 1,
    Op.GRADIENT: 1,
    Op.HESSIAN_MEAN: 1,
    Op.HESSIAN_SPREAD: 1,
}
_SEPARABLE = (Op.BLUR, Op.DILATE, Op.ERODE)
_GIVES_SHORTS = (Op.DILATE, Op.ERODE, Op.SHORTEN, Op.SHORT_SUBTRACT)
_NO_JUMPS = (0, 0, 0)
_GIVEN = 2  # the first two nodes and planes: the channel, and the sum of all channels

TapDistances = tuple[tuple[int, int, int], ...]
"""For each level, the voxels between two taps along Z, Y and X."""


class Expression(NamedTuple):
    """An operation on other expressions. A result in shorts stands for ``zero + unit × value``."""

    op: Op
    inputs: tuple["Expression", ...] = ()
    level: int = 0
    zero: float = 0
    unit: float = 1


CHANNEL = Expression(Op.CHANNEL)
TOTAL = Expression(Op.TOTAL)


class Program(NamedTuple):
    """Each array has a row for each instruction. It does not depend on the block's shape yet."""

    ops: np.ndarray
    targets: np.ndarray
    planes: np.ndarray  # (n, 4): the output's and the inputs'; a feature has its row as output
    per_float: np.ndarray  # (n, 4): elements in four bytes of that plane; 2 for shorts, else 1
    halos: np.ndarray  # (n, 3): how far past the tile the result is needed
    tap_reaches: np.ndarray  # (n, 3): how far the farthest tap that reads the result looks
    jumps: np.ndarray  # (n, 3) voxels between taps
    levels: np.ndarray
    units: np.ndarray  # (n, 2): a feature's zero and unit
    shared: np.ndarray  # True where it blurs the sum of all channels, which is done only once
    plane_count: int
    reach: tuple[int, ...]  # the halo that the block needs along Z, Y and X
    tap_reach: tuple[int, ...]  # how far any single tap looks

    @property
    def is_feature(self) -> np.ndarray:
        return np.asarray(self.targets == Target.FEATURE.value)

    @property
    def feature_rows(self) -> np.ndarray:
        """For each instruction that gives a feature, that feature's number within the channel."""
        return np.asarray(self.planes[self.is_feature, 0])

    def instructions(self, layout: Layout, channel_plane: int) -> np.ndarray:
        """A row for each instruction, with the columns that `filter_interpreter` names.

        `channel_plane` holds the channel. Plane 0 stays empty, as slack before the others.
        """
        planes = np.where(self.planes, self.planes, channel_plane)
        offsets = planes * layout.plane_size * self.per_float
        offsets[self.is_feature, 0] = self.feature_rows
        computed = layout.around_tile(self.halos).reshape(-1, 6)
        needed = layout.around_tile(self.halos, self.tap_reaches).reshape(-1, 6)
        jumps = self.jumps * layout.strides
        return np.column_stack([self.ops, offsets, jumps, self.targets, computed, needed])


class _Node(NamedTuple):
    op: Op
    inputs: tuple[int, ...] = ()  # the numbers of earlier nodes
    jumps: tuple[int, ...] = _NO_JUMPS
    level: int = 0
    feature_row: int | None = None  # None where the result goes into a plane
    units: tuple[float, float] = (0, 1)


def compile_program(
    expressions: Sequence[Expression], order: Sequence[int], distances: TapDistances
) -> Program:
    """Feature k is ``expressions[k]``. They are computed in the given `order`."""
    nodes = _listed(expressions, order, distances)
    halos, tap_reaches = _halos(nodes)
    shared = {1}  # the sum of all channels, and its blurs
    for number, node in enumerate(nodes):
        if node.op == Op.BLUR and node.inputs[0] in shared:
            shared.add(number)
    plane_of = _allocate_planes(nodes, permanent=sorted(shared | {0}))

    computed = nodes[_GIVEN:]
    # Each row has a node's own number and three inputs. With fewer inputs, they are repeated.
    operands = np.array([(k, *(node.inputs * 3)[:3]) for k, node in enumerate(computed, _GIVEN)])
    planes = plane_of[operands]
    for row, node in zip(planes, computed, strict=True):
        if node.feature_row is not None:
            row[0] = node.feature_row
    per_float = np.array([2 if node.op in _GIVES_SHORTS else 1 for node in nodes])
    return Program(
        ops=np.array([node.op for node in computed]),
        targets=np.array([_target(node) for node in computed]),
        planes=planes,
        per_float=per_float[operands],
        halos=halos[_GIVEN:],
        tap_reaches=tap_reaches[_GIVEN:],
        jumps=np.array([node.jumps for node in computed]),
        levels=np.array([node.level for node in computed]),
        units=np.array([node.units for node in computed]),
        shared=np.isin(operands[:, 0], list(shared)),
        plane_count=plane_of.max() + 1,
        reach=tuple(halos[:_GIVEN].max(axis=0).tolist()),
        tap_reach=tuple(tap_reaches.max(axis=0).tolist()),
    )


def _target(node: _Node) -> Target:
    if node.feature_row is not None:
        return Target.FEATURE
    return Target.SHORTS if node.op in _GIVES_SHORTS else Target.FLOATS


def _listed(
    expressions: Sequence[Expression], order: Sequence[int], distances: TapDistances
) -> list[_Node]:
    """Every distinct subexpression once, after its inputs."""
    nodes = [_Node(Op.CHANNEL), _Node(Op.TOTAL)]
    number_of = {CHANNEL: 0, TOTAL: 1}

    def add(expression: Expression) -> int:
        if expression not in number_of:
            inputs = tuple(map(add, expression.inputs))
            z, y, x = distances[expression.level] if expression.op in _RADIUS else _NO_JUMPS
            if z and expression.op in _SEPARABLE:  # the pass along Z is a node of its own
                nodes.append(_Node(expression.op, inputs, (z, 0, 0)))
                inputs = (len(nodes) - 1,)
                z = 0
            nodes.append(_Node(expression.op, inputs, (z, y, x), expression.level))
            number_of[expression] = len(nodes) - 1
        return number_of[expression]

    for row in order:
        expression = expressions[row]
        if Op.ADD <= expression.op <= Op.RANK:  # pixel by pixel, so it needs no plane of its own
            op = expression.op
            inputs = tuple(map(add, expression.inputs))
        else:
            op = Op.SHORT_COPY if expression.op in _GIVES_SHORTS else Op.COPY
            inputs = (add(expression),)
        nodes.append(_Node(op, inputs, feature_row=row, units=(expression.zero, expression.unit)))
    return nodes


def _halos(nodes: list[_Node]) -> tuple[np.ndarray, np.ndarray]:
    """Each node's halo, and the reach of the taps that read it. Both are (nodes, 3).

    They are found from the last node back. Only a node's first input is read at neighbours.
    """
    halos = np.zeros((len(nodes), 3), int)
    tap_reaches = np.zeros_like(halos)
    for number, node in reversed(list(enumerate(nodes))):
        for position, source in enumerate(node.inputs):
            radius = _RADIUS.get(node.op, 0) if position == 0 else 0
            taps = radius * np.array(node.jumps)
            halos[source] = np.maximum(halos[source], halos[number] + taps)
            tap_reaches[source] = np.maximum(tap_reaches[source], taps)
    return halos, tap_reaches


def _allocate_planes(nodes: list[_Node], permanent: list[int]) -> np.ndarray:
    """The plane that each node writes to: the one last freed, which is likeliest to be cached.

    The `permanent` nodes get the first planes, and keep them.
    """
    last_reader = {source: number for number, node in enumerate(nodes) for source in node.inputs}
    plane_of = [0, 1]
    free: list[int] = []
    plane_count = len(permanent)
    for number, node in enumerate(nodes[_GIVEN:], _GIVEN):
        if node.feature_row is not None:
            plane_of.append(0)
        elif number in permanent:
            plane_of.append(permanent.index(number))
        elif free:
            plane_of.append(free.pop())
        else:
            plane_of.append(plane_count)
            plane_count += 1
        for source in set(node.inputs) - set(permanent):
            if last_reader[source] == number:
                free.append(plane_of[source])
    return np.array(plane_of)
