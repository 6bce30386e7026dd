"""Thinning a 3D object to lines, without cutting it or changing its loops."""

import itertools

import numpy as np

from napari_mmnn._kernels.compile import kernel

# The 27 voxels of a 3 × 3 × 3 cube are the bits of an integer.
CUBE = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
BITS = 1 << np.arange(27, dtype=np.int64)
APART = np.abs(CUBE[:, None] - CUBE)
_TOUCHING = (APART.max(axis=2) == 1) @ BITS
_SHARING_A_FACE = (APART.sum(axis=2) == 1) @ BITS
_FACES = int(_SHARING_A_FACE[13])
_FACES_AND_EDGES = int(np.isin(APART[13].sum(axis=1), (1, 2)) @ BITS)


def thinned_volume(mask: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Peel the surface, from both sides of one axis at a time, until only lines are left.

    The axis that has lost the least depth goes next, so distant slices are peeled less often.
    scikit-image's 3D thinning is not used, because it can delete a whole tube of even width.
    """
    padded = np.pad(mask, 1)
    voxels = padded.reshape(-1)
    strides = np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
    offsets = CUBE @ strides
    undecided = np.flatnonzero(voxels)
    depths = sides / 2.0
    finished: set[int] = set()
    while len(finished) < 3:
        axis = int(depths.argmin())
        depths[axis] += sides[axis]
        if axis in finished:
            continue
        before = len(undecided)
        for outward in (strides[axis], -strides[axis]):
            is_exposed = ~voxels[undecided + outward]
            has_backing = voxels[undecided - outward]
            undecided = _peel(voxels, undecided, is_exposed, is_exposed & has_backing, offsets)
        finished = set() if len(undecided) < before else finished | {axis}

    # A slanted ribbon is one voxel thick along every axis, and is still there. It is peeled in
    # eight interleaved grids, whose voxels do not touch each other.
    before = len(undecided) + 1
    while len(undecided) < before:
        before = len(undecided)
        for grid in range(8):
            parity = np.transpose(np.unravel_index(undecided, padded.shape)) % 2 @ (4, 2, 1)
            undecided = _peel(voxels, undecided, parity == grid, parity == grid, offsets)
    return padded[1:-1, 1:-1, 1:-1]


@kernel
def _peel(
    voxels: np.ndarray,
    places: np.ndarray,
    may_keep: np.ndarray,
    may_remove: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """Decide on some of the `places` in the flat `voxels`. Returns those still undecided.

    The end of a line stays. So does an "isthmus", whose neighbours hang together only through it.
    A "simple" voxel, whose removal neither cuts the object nor opens a hole in it, is removed.
    """
    is_decided = np.zeros(len(places), np.bool_)
    for k in np.flatnonzero(may_keep):
        around = _neighbours(voxels, places[k], offsets)
        is_end = around & (around - 1) == 0  # at most one bit is set
        is_decided[k] = is_end or not _are_connected(around, around, _TOUCHING)
    for k in np.flatnonzero(may_remove & ~is_decided):
        around = _neighbours(voxels, places[k], offsets)
        empty = ~around & _FACES_AND_EDGES
        keeps_object = around != 0 and _are_connected(around, around, _TOUCHING)
        open_faces = empty & _FACES
        opens_no_hole = open_faces != 0 and _are_connected(open_faces, empty, _SHARING_A_FACE)
        if keeps_object and opens_no_hole:
            voxels[places[k]] = False
            is_decided[k] = True
    return places[~is_decided]


@kernel
def _neighbours(voxels: np.ndarray, place: int, offsets: np.ndarray) -> int:
    """The 26 voxels around a place, as bits."""
    around = 0
    for k in range(27):
        if k != 13 and voxels[place + offsets[k]]:
            around |= 1 << k
    return around


@kernel
def _are_connected(members: int, through: int, neighbours: np.ndarray) -> bool:
    """Whether a flood from one of the cube's `members` reaches all, within the bits `through`."""
    reached = members & -members  # the lowest bit
    before = 0
    while reached != before:
        before = reached
        for k in range(27):
            if reached >> k & 1:
                reached |= neighbours[k] & through
    return reached & members == members
