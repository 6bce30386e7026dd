"""The coincidence similarity of two arrays of vectors."""

import math

import numpy as np
from numpy.typing import ArrayLike

from napari_mmnn._errors import MmnnError


def coincidence(x: ArrayLike, w: ArrayLike, strictness: float = 1) -> np.ndarray:
    """The coincidence similarity ``sign(J) |J|^D I`` of vectors along the last axis.

    Parameters
    ----------
    x, w : (..., n) array_like
        Real vectors; the leading axes broadcast.
    strictness : float
        The paper's ``D``, above 0.

    Returns
    -------
    (...) float64, from -1 to 1. One zero vector gives 0 and two give 1.

    Examples
    --------
    >>> from napari_mmnn import coincidence
    >>> coincidence([[2, 2], [1, 1], [-2, -2]], [2, 2]).tolist()
    [1.0, 0.5, -1.0]
    """
    if not 0 < strictness < math.inf:
        raise MmnnError(f"The strictness is {strictness}: give a number above 0.")
    x = np.asarray(x, np.float64)
    w = np.asarray(w, np.float64)
    if x.ndim == 0 or x.shape[-1:] != w.shape[-1:]:
        raise MmnnError(f"Vectors of shapes {x.shape} and {w.shape} differ: give equal lengths.")
    if not (np.isfinite(x).all() and np.isfinite(w).all()):
        raise MmnnError("A vector holds NaN or infinity: give finite numbers.")
    try:
        shared = np.minimum(np.abs(x), np.abs(w))
    except ValueError:
        raise MmnnError(f"The shapes {x.shape} and {w.shape} do not broadcast.") from None
    overlap = shared.sum(-1)
    signed = (np.sign(x) * np.sign(w) * shared).sum(-1)
    union = np.maximum(np.abs(x), np.abs(w)).sum(-1)
    smaller = np.minimum(np.abs(x).sum(-1), np.abs(w).sum(-1))
    jaccard = signed / np.where(union > 0, union, 1)
    interiority = overlap / np.where(smaller > 0, smaller, 1)
    value = np.sign(jaccard) * np.abs(jaccard) ** strictness * interiority
    return np.where(union > 0, value, 1.0)[()]
