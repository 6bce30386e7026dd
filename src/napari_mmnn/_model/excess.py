"""From a tile's 8-bit features to its excess before smoothing, in bands of pixels.

The responses of all neurons to a whole tile would not fit the processor's cache.
"""

import numpy as np

from napari_mmnn._kernels.compile import lean_kernel
from napari_mmnn._kernels.lanes import filled, load, store
from napari_mmnn._kernels.similarity import LANES, compare_bytes, room_for_bytes
from napari_mmnn._model.local import SLACK, Terms, add_terms
from napari_mmnn._model.spec import ModelSpec

_BAND_VALUES = 2**19
_COMPILED_BAND_VALUES = 2**15


def unsmoothed_excess(spec: ModelSpec, features: np.ndarray, terms: Terms) -> np.ndarray:
    """(outputs, Z, Y, X) from (features, Z, Y, X)."""
    flat, (height, width) = features.reshape(len(features), -1), features.shape[2:]
    first, pixels = spec.network[0], flat.shape[1]
    excess = _with_slack(len(spec.decision.classes), pixels)
    if pixels >= LANES and _is_weighted_sum(spec):
        vectors = min(max(_COMPILED_BAND_VALUES // len(first.names) // LANES, 4), pixels // LANES)
        responses = np.empty((len(first.names) + 1, vectors * LANES), np.float32)
        layer, room = first.in_integers, room_for_bytes(len(flat))
        _weigh(flat, *layer, room, responses, *_sum_of(spec), height, width, *terms, excess)
    else:
        band = max(_BAND_VALUES // len(first.names), 1)
        for start in range(0, pixels, band):
            responses = first.compare(flat, slice(start, start + band))
            excess[:, start : start + band] = spec.excess_after(responses)
            if len(terms.neurons):
                (padded := _with_slack(*responses.shape))[:] = responses
                add_terms(padded, start, height, width, *terms, excess)
    return excess.reshape(-1, *features.shape[1:])


def _with_slack(rows: int, columns: int) -> np.ndarray:
    return np.empty(rows * columns + SLACK, np.float32)[:-SLACK].reshape(rows, columns)


def _is_weighted_sum(spec: ModelSpec) -> bool:
    """As `auto` builds from clicks and strokes. `_weigh` gives such a network's very values."""
    first, last = spec.network[0], spec.network[-1]
    return (
        len(spec.network) == 2
        and first.fits_bytes
        and (first.similarity, first.strictness, last.similarity) == ("coincidence", 1, "inner")
        and first.activation == last.activation == "linear"
        and first.offsets is None
        and spec.decision.orientation > 0
    )


def _sum_of(spec: ModelSpec) -> tuple[np.ndarray, np.ndarray]:
    """The last layer's weights, and what is added to its sums, in turn."""
    last, decision = spec.network[-1], spec.decision
    shifts = np.zeros((3, len(last.names)), np.float32)
    shifts[0] = 0 if last.offsets is None else last.offsets
    shifts[1], shifts[2] = -decision.threshold, decision.bias or 0
    return (last.weights * last.scales).astype(np.float32), shifts


@lean_kernel
def _weigh(
    x: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
    sizes: np.ndarray,
    room: np.ndarray,
    responses: np.ndarray,
    shares: np.ndarray,
    shifts: np.ndarray,
    height: int,
    width: int,
    neurons: np.ndarray,
    places: np.ndarray,
    scales: np.ndarray,
    nearby: np.ndarray,
    excess: np.ndarray,
) -> None:
    """In one call, the bands can be small enough for the fastest caches."""
    pixels, band = x.shape[1], responses.shape[1]
    for due in range(0, pixels, band):
        start = due if due + band < pixels else pixels - band
        compare_bytes(x, start, rows, weights, gains, sizes, room, responses)
        for k in range(len(shares)):
            for p in range(0, band, LANES):
                total, n = filled(np.float32(0), LANES), 0
                while n < len(weights):
                    total += load(responses, n * band + p, LANES) * shares[k, n]
                    n += 1
                total = total + shifts[0, k] + shifts[1, k] + shifts[2, k]
                store(excess, k * pixels + start + p, total)
        add_terms(responses, start, height, width, neurons, places, scales, nearby, excess)
