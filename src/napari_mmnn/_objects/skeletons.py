"""The centre line of thin objects, with its length and its branch points.

1. The object is thinned to a line one pixel wide.
2. The line's pixels become a graph. Spurs are pruned: they come from bumps in the outline.
3. The line is smoothed before it is measured. A staircase of pixels is up to 8 % longer than the
   line that it stands for, and far more in a stack with distant slices.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage as ndi
from scipy.optimize import brentq
from scipy.sparse import coo_array
from scipy.spatial import KDTree
from skimage.morphology import skeletonize

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress, corner_of, map_on_cores, shape_of
from napari_mmnn._image.view import Box
from napari_mmnn._objects.components import linked
from napari_mmnn._objects.partition import Partition
from napari_mmnn._objects.thinning import APART, BITS, CUBE, thinned_volume

MAX_PIXELS = 2**29  # in the box around one object, which is thinned whole
_SMOOTHING_ROUNDS = 4  # of the kernel (1, 2, 1) / 4: a Gaussian of 1.4 pixels along the line
_MOST_SMOOTHING_ROUNDS = 400


class Skeleton(NamedTuple):
    """Of one object. `pixels` is (n, 3) along Z, Y and X."""

    pixels: np.ndarray
    length: float
    width: float
    branch_points: int


@dataclass(frozen=True, eq=False)
class Skeletons:
    """An entry for each object, and the (n, 4) `pixels` of all centre lines with their `owners`."""

    lengths: np.ndarray
    widths: np.ndarray
    branch_points: np.ndarray
    pixels: np.ndarray
    owners: np.ndarray

    def drawn(self, box: Box) -> np.ndarray:
        """(T, Z, Y, X): each object's number on its centre line."""
        places = self.pixels - np.array(corner_of(box), np.int32)
        in_box = ((places >= 0) & (places < shape_of(box))).all(axis=1)
        lines = np.zeros(shape_of(box), np.uint32)
        lines[tuple(places[in_box].T)] = self.owners[in_box]
        return lines


def skeletons_of(
    objects: Partition, wanted: np.ndarray, sides: np.ndarray, progress: Progress | None
) -> Skeletons:
    """Of the `wanted` objects. Each is thinned whole, so the result does not depend on tiles."""
    rows = np.flatnonzero(wanted)
    spans = (objects.high[rows] - objects.low[rows] + 1).astype(float).prod(axis=1)
    if spans.max(initial=0) > MAX_PIXELS:
        raise MmnnError(
            f"An object spans {spans.max():,.0f} pixels, and the limit for a skeleton is "
            f"{MAX_PIXELS:,}: crop the image, or turn the skeleton off."
        )

    def trace(row: int) -> Skeleton:
        box = objects.box_of(row + 1)
        mask = np.zeros(shape_of(box)[1:], bool)
        for block, owner in objects.owned(box):
            block.runs(owner == row + 1, box).draw(mask, box)
        return skeleton_of(mask, sides, is_plane=objects.grid[1] == 1)

    lengths = np.zeros(objects.count)
    widths = np.zeros(objects.count)
    branch_points = np.zeros(objects.count, np.int64)
    pixels = [np.empty((0, 4), np.int32)]
    for row, skeleton in zip(rows, map_on_cores(trace, rows.tolist(), progress), strict=True):
        lengths[row] = skeleton.length
        widths[row] = skeleton.width
        branch_points[row] = skeleton.branch_points
        pixels.append(np.pad(skeleton.pixels, ((0, 0), (1, 0))).astype(np.int32) + objects.low[row])
    owners = np.repeat(rows + 1, [len(line) for line in pixels[1:]]).astype(np.uint32)
    return Skeletons(lengths, widths, branch_points, np.vstack(pixels), owners)


def skeleton_of(mask: np.ndarray, sides: np.ndarray, is_plane: bool) -> Skeleton:
    """Of a (Z, Y, X) mask. Lengths are in the unit of the voxel's `sides`."""
    size = mask.sum() * (sides[1:] if is_plane else sides).prod()
    thinned = skeletonize(mask[0])[None] if is_plane else thinned_volume(mask, sides)
    graph = _Graph.of(thinned).without_tiny_loops(sides)
    graph = graph.pruned(mask, sides, is_plane)
    length = graph.smoothed_length(sides, is_plane)
    ends = int((graph.degrees == 1).sum()) if len(graph.edges.T) else 2
    width = _mean_width(size, length, ends, is_plane)
    return Skeleton(graph.pixels, length, width, graph.branch_points(width, sides))


def _outside_rim(mask: np.ndarray, is_plane: bool) -> np.ndarray:
    """(n, 3) places of the background pixels that share a face with the mask."""
    margin = np.array([not is_plane, 1, 1])
    padded = np.pad(mask, np.column_stack([margin, margin]))
    return np.asarray(np.argwhere(ndi.binary_dilation(padded) & ~padded) - margin)


def _mean_width(size: float, length: float, ends: int, is_plane: bool) -> float:
    """The width w of a band or tube with this length and round ends that has the object's size.

    In a plane, area = length × w + ends × π w² / 8. In a volume, volume = length × π w² / 4 +
    ends × π w³ / 12.
    """

    def excess(width: float) -> float:
        if is_plane:
            return length * width + ends * math.pi * width**2 / 8 - size
        return length * math.pi * width**2 / 4 + ends * math.pi * width**3 / 12 - size

    too_wide = size ** (1 / 2 if is_plane else 1 / 3)
    while excess(too_wide) < 0:
        too_wide *= 2
    return float(brentq(excess, 0, too_wide, xtol=1e-12 * too_wide))


class _Graph:
    """`pixels` is (n, 3), and `edges` is (2, m) indices of pixels that are neighbours."""

    def __init__(self, pixels: np.ndarray, edges: np.ndarray) -> None:
        self.pixels = pixels
        self.edges = edges
        self.degrees = np.bincount(edges.ravel(), minlength=len(pixels))

    @classmethod
    def of(cls, thinned: np.ndarray) -> "_Graph":
        """Pixels touch by corners too, but a diagonal that only cuts a corner is no edge."""
        padded = np.pad(thinned, 1)
        is_on_line = padded.ravel()
        places = np.flatnonzero(is_on_line)
        offsets = CUBE @ (padded.shape[1] * padded.shape[2], padded.shape[2], 1)
        around = is_on_line[places[:, None] + offsets] @ BITS
        edges = []
        for step in range(14, 27):  # half of the neighbours, so that each edge is made once
            span = APART[13, step].sum()
            between = (APART[13].sum(axis=1) < span) & (APART[step].sum(axis=1) < span)
            is_edge = (around & BITS[step] > 0) & (around & (between @ BITS) == 0)
            starts = np.flatnonzero(is_edge)
            edges.append([starts, np.searchsorted(places, places[starts] + offsets[step])])
        return cls(np.argwhere(thinned), np.hstack(edges))

    def edge_lengths(self, sides: np.ndarray) -> np.ndarray:
        steps = self.pixels[self.edges[0]] - self.pixels[self.edges[1]]
        return np.asarray(np.linalg.norm(steps * sides, axis=1))

    def without_tiny_loops(self, sides: np.ndarray) -> "_Graph":
        """Three or four pixels that touch in a loop would count double. Its longest edge goes."""
        is_junction = self.degrees > 2
        neighbours: defaultdict[int, set[int]] = defaultdict(set)
        candidates = np.flatnonzero(is_junction[self.edges].any(axis=0))
        is_near = np.zeros(len(self.pixels), bool)
        is_near[self.edges[:, candidates]] = True
        for start, end in self.edges[:, is_near[self.edges].any(axis=0)].T.tolist():
            neighbours[start].add(end)
            neighbours[end].add(start)
        kept = np.ones(self.edges.shape[1], bool)
        for edge in candidates[np.argsort(-self.edge_lengths(sides)[candidates], kind="stable")]:
            start, end = self.edges[:, edge].tolist()
            past_end = neighbours[end] - {start}
            if any(past_end & {k, *neighbours[k]} for k in neighbours[start] - {end}):
                kept[edge] = False
                neighbours[start].remove(end)
                neighbours[end].remove(start)
        return _Graph(self.pixels, self.edges[:, kept])

    def _branches(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The branch that each edge is on, and the branches' lengths. Junctions part branches."""
        is_plain = self.degrees[self.edges] < 3
        branch_of_pixel = linked(len(self.pixels), *self.edges[:, is_plain.all(axis=0)])
        plain_end = np.where(is_plain[0], self.edges[0], self.edges[1])
        # An edge between two junction pixels is a branch of its own.
        alone = len(self.pixels) + np.arange(self.edges.shape[1])
        branches = np.where(is_plain.any(axis=0), branch_of_pixel[plain_end], alone)
        return branches, np.bincount(branches, self.edge_lengths(sides))

    def pruned(self, mask: np.ndarray, sides: np.ndarray, is_plane: bool) -> "_Graph":
        """Without spurs: free branches that stay within one local width of the rest of the line."""
        if not (self.degrees > 2).any():
            return self
        places = self.pixels * sides
        reaches = 2 * KDTree(_outside_rim(mask, is_plane) * sides).query(places)[0]
        tree = KDTree(places)
        graph = self
        while (is_spur := graph._spur_edges(tree, reaches, sides)).any():
            graph = _Graph(self.pixels, graph.edges[:, ~is_spur])
        kept = graph.degrees > 0
        return _Graph(self.pixels[kept], (np.cumsum(kept) - 1)[graph.edges])

    def _spur_edges(self, tree: KDTree, reaches: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The shortest go first, and one at each junction, so that a forked end keeps a prong."""
        branches, lengths = self._branches(sides)
        end_degrees = self.degrees[self.edges]
        has_free_end = np.bincount(branches, (end_degrees == 1).any(axis=0)) > 0
        has_junction = np.bincount(branches, (end_degrees > 2).any(axis=0)) > 0
        free = np.flatnonzero(has_free_end & has_junction)
        edges_of = ndi.value_indices(branches)
        is_left = self.degrees > 0
        farthest_reach = reaches.max()

        def is_covered(pixel: int) -> bool:
            near = np.array(tree.query_ball_point(tree.data[pixel], farthest_reach))
            distances = np.linalg.norm(tree.data[near] - tree.data[pixel], axis=1)
            return bool((is_left[near] & (distances <= reaches[near])).any())

        is_spur = np.zeros(len(branches), bool)
        done_junctions = set()
        for branch in free[np.argsort(lengths[free], kind="stable")]:
            pixels = np.unique(self.edges[:, edges_of[branch][0]])
            *members, junction = pixels[np.argsort(self.degrees[pixels])].tolist()  # tip first
            if junction in done_junctions:
                continue
            is_left[members] = False
            if all(map(is_covered, members)):
                is_spur[edges_of[branch]] = True
                done_junctions.add(junction)
            else:
                is_left[members] = True
        return is_spur

    def branch_points(self, width: float, sides: np.ndarray) -> int:
        """Junctions that are less than `width` apart are one, as where two thick lines cross."""
        is_junction = self.degrees > 2
        if not is_junction.any():
            return 0
        branches, lengths = self._branches(sides)
        is_within = (lengths < width)[branches] | is_junction[self.edges].all(axis=0)
        groups = linked(len(self.pixels), *self.edges[:, is_within])
        # What leaves a group tells a real branch point from a tiny loop on a plain line.
        leaving = np.bincount(groups[self.edges[:, ~is_within]].ravel(), minlength=len(groups))
        return int((leaving[np.unique(groups[is_junction])] > 2).sum())

    def smoothed_length(self, sides: np.ndarray, is_plane: bool) -> float:
        """Each pixel moves half way to the mean of its two neighbours. Ends and junctions stay."""
        count = len(self.pixels)
        if not self.edges.size:
            return 0.0
        both_ways = np.hstack([self.edges, self.edges[::-1]])
        neighbours = coo_array((np.ones(both_ways.shape[1]), both_ways), (count, count)).tocsr()
        is_movable = self.degrees == 2
        finest = (sides[1:] if is_plane else sides).min()
        squares = np.zeros(self.edges.shape[1])
        for axis in (1, 2) if is_plane else (0, 1, 2):
            along = self.pixels[:, axis] * float(sides[axis])
            # The higher the steps along an axis, the farther they are spread.
            rounds = round(_SMOOTHING_ROUNDS * (sides[axis] / finest) ** 2)
            for _ in range(min(rounds, _MOST_SMOOTHING_ROUNDS)):
                along = np.where(is_movable, along / 2 + neighbours @ along / 4, along)
            squares += (along[self.edges[0]] - along[self.edges[1]]) ** 2
        return float(np.sqrt(squares).sum())
