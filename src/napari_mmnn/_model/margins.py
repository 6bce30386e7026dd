"""From a tile's 8-bit features to its margins, before they are smoothed.

An output's margin is how far it lies past the threshold. It is positive where the output's class
beats the background. The pixels are taken in bands, since the responses of all neurons to a whole
tile would not fit the processor's cache.
"""

import numpy as np

from napari_mmnn._kernels.compile import lean_kernel
from napari_mmnn._kernels.lanes import filled, load, store
from napari_mmnn._kernels.similarity import LANES, compare_bytes, room_for_bytes
from napari_mmnn._model.local import SLACK, Terms, add_terms
from napari_mmnn._model.spec import ModelSpec

# How many responses a band holds, with NumPy and in the compiled loop.
_BAND_VALUES = 2**19
_COMPILED_BAND_VALUES = 2**15
_FEWEST_VECTORS_PER_BAND = 4


def unsmoothed_margins(spec: ModelSpec, features: np.ndarray, terms: Terms) -> np.ndarray:
    """(outputs, Z, Y, X) from (features, Z, Y, X) codes, with the local `terms` added."""
    height, width = features.shape[2:]
    codes = features.reshape(len(features), -1)
    pixels = codes.shape[1]
    first_layer = spec.network[0]
    neurons = len(first_layer.names)
    margins = _with_slack(len(spec.decision.classes), pixels)
    if pixels >= LANES and _is_weighted_sum(spec):
        vectors = max(_COMPILED_BAND_VALUES // neurons // LANES, _FEWEST_VECTORS_PER_BAND)
        band = min(vectors, pixels // LANES) * LANES
        responses = np.empty((neurons + 1, band), np.float32)  # the last row is slack
        _weighted_sums(
            codes,
            *first_layer.in_integers,
            room_for_bytes(len(codes)),
            responses,
            *_second_layer(spec),
            height,
            width,
            *terms,
            margins,
        )
    else:
        band = max(_BAND_VALUES // neurons, 1)
        for start in range(0, pixels, band):
            responses = first_layer.compare(codes, slice(start, start + band))
            margins[:, start : start + band] = spec.margins_after(responses)
            if len(terms.neurons):
                padded = _with_slack(*responses.shape)
                padded[:] = responses
                add_terms(padded, start, height, width, *terms, margins)
    return margins.reshape(-1, *features.shape[1:])


def _with_slack(rows: int, columns: int) -> np.ndarray:
    """An empty array with spare elements after it, which `add_terms` reads."""
    return np.empty(rows * columns + SLACK, np.float32)[:-SLACK].reshape(rows, columns)


def _is_weighted_sum(spec: ModelSpec) -> bool:
    """Whether it is what `auto` builds from clicks and strokes, which has a compiled loop."""
    first = spec.network[0]
    last = spec.network[-1]
    return (
        len(spec.network) == 2
        and first.fits_bytes
        and (first.similarity, first.strictness, last.similarity) == ("coincidence", 1, "inner")
        and first.activation == last.activation == "linear"
        and first.offsets is None
        and spec.decision.orientation > 0
    )


def _second_layer(spec: ModelSpec) -> tuple[np.ndarray, np.ndarray]:
    """The (outputs, neurons) weights, and the (3, outputs) offset, threshold and bias.

    The three are added one by one, so that the rounding is that of `ModelSpec.margins`.
    """
    last = spec.network[-1]
    shifts = np.zeros((3, len(last.names)), np.float32)
    shifts[0] = 0 if last.offsets is None else last.offsets
    shifts[1] = -spec.decision.threshold
    shifts[2] = spec.decision.bias or 0
    return (last.weights * last.scales).astype(np.float32), shifts


@lean_kernel
def _weighted_sums(
    codes: np.ndarray,
    rows: np.ndarray,
    prototypes: np.ndarray,
    gains: np.ndarray,
    sizes: np.ndarray,
    room: np.ndarray,
    responses: np.ndarray,
    weights: np.ndarray,
    shifts: np.ndarray,
    height: int,
    width: int,
    term_neurons: np.ndarray,
    term_places: np.ndarray,
    term_scales: np.ndarray,
    term_weights: np.ndarray,
    margins: np.ndarray,
) -> None:
    """Fill `margins` with weights · responses + shifts + local terms, a band at a time.

    It is one compiled loop, so the bands can be small enough for the fastest cache.
    """
    pixels = codes.shape[1]
    band = responses.shape[1]
    for next_pixel in range(0, pixels, band):
        # The last band overlaps the one before it, so that all are whole.
        start = next_pixel if next_pixel + band < pixels else pixels - band
        compare_bytes(codes, start, rows, prototypes, gains, sizes, room, responses)
        for output in range(len(weights)):
            for pixel in range(0, band, LANES):
                total = filled(np.float32(0), LANES)
                neuron = 0
                while neuron < len(prototypes):
                    total += load(responses, neuron * band + pixel, LANES) * weights[output, neuron]
                    neuron += 1
                total = total + shifts[0, output] + shifts[1, output] + shifts[2, output]
                store(margins, output * pixels + start + pixel, total)
        add_terms(
            responses,
            start,
            height,
            width,
            term_neurons,
            term_places,
            term_scales,
            term_weights,
            margins,
        )
