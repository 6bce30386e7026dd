"""A small U-Net that draws objects, from a class's score and the image's own stain.

It was trained on synthetic scenes only, by benchmarks/train_unet.py. Its four levels work at a
half, a quarter, an eighth and a sixteenth of the image's size. Arrays are (Y, X, channels).

Weights and activations are small whole numbers, so every sum is exact in float32 in any order.
Thus a pixel's result depends neither on its tile nor on the machine's linear algebra library.
Saved models depend on unet.npz and on the arithmetic here, so neither may change.
"""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_mmnn._kernels.blas import one_blas_thread

GRID = 16  # pixels: the input's sides are multiples of this, and tiles must start on this grid
REACH = 80  # pixels: from how far away the input changes the output, rounded up to the grid
LEVELS = 4
# A value of 1 is held as so many steps.
INPUT_STEPS = 128
HIDDEN_STEPS = 32
OUTPUT_STEPS = 256
LESSON_STEPS = 128
MOST_STEPS = 1023  # of an input or an activation
MOST_LESSON_STEPS = 512
LESSON_SHAPE = 33, 12  # the last hidden layer and a bias; three outputs at four pixels
_MOST_OUTPUT = 2**14 - 1
_STRIP_PIXELS = 600  # the neighbourhoods of so many pixels stay in the processor's cache


class Convolution(NamedTuple):
    """output = round(neighbourhood @ `weights` × `scale` + `bias`).

    `weights` is (side, side, inputs, outputs), in whole numbers.
    """

    weights: np.ndarray
    scale: np.ndarray | np.floating
    bias: np.ndarray

    def __call__(self, values: np.ndarray, least: int = 0, most: int = MOST_STEPS) -> np.ndarray:
        """int16, clipped to the limits. With a `least` of 0 that is a ReLU."""
        side, _, _, outputs = self.weights.shape
        height, width, _ = values.shape
        if side > 1:
            values = np.pad(values, ((1, 1), (1, 1), (0, 0)))
        windows = np.moveaxis(sliding_window_view(values, (side, side), (0, 1)), 2, -1)
        matrix = self.weights.reshape(-1, outputs)
        out = np.empty((height, width, outputs), np.int16)
        rows = _STRIP_PIXELS // width + 1
        for top in range(0, height, rows):
            neighbourhoods = windows[top : top + rows].astype(np.float32, order="C")
            sums = neighbourhoods.reshape(-1, len(matrix)) @ matrix
            sums *= self.scale
            sums += self.bias
            np.rint(sums.clip(least, most, out=sums), out=sums)
            out[top : top + rows] = sums.reshape(-1, width, outputs)
        return out


class UNet(NamedTuple):
    """`condition_weights` turns the numbers that describe the task into a bias on level 1."""

    layers: dict[str, Convolution]
    condition_weights: np.ndarray

    @one_blas_thread()
    def last_hidden(self, inputs: np.ndarray, condition: np.ndarray) -> np.ndarray:
        """The int16 activations before the output layer, from int16 inputs in `INPUT_STEPS`."""
        values = self.layers["down 0"](folded(inputs))
        skipped = []
        for level in range(1, LEVELS):
            skipped.append(values)
            values = self.layers[f"down {level}"](_halved(values))
            values = self.layers[f"across {level}"](values)
            if level == 1:
                bias = np.rint(np.append(condition, 1) @ self.condition_weights)
                values = np.clip(values + bias.astype(np.int16), -MOST_STEPS, MOST_STEPS)
        for level in reversed(range(LEVELS - 1)):
            coarse = self.layers[f"narrow {level}"](values, least=-MOST_STEPS)
            values = self.layers[f"up {level}"](_added(skipped.pop(), coarse))
        return values

    @one_blas_thread()
    def outputs(self, hidden: np.ndarray, lesson: np.ndarray | None) -> np.ndarray:
        """int16, in `OUTPUT_STEPS` and at the inputs' size.

        A `lesson` is added to the first outputs. It is a second output layer in whole numbers
        of `LESSON_STEPS`, whose last row holds the biases.
        """
        values = self.layers["output"](hidden, -_MOST_OUTPUT, _MOST_OUTPUT)
        if lesson is not None:
            scale = np.float32(OUTPUT_STEPS / LESSON_STEPS)
            weights = lesson.astype(np.float32)
            layer = Convolution(weights[None, None, :-1], scale / HIDDEN_STEPS, scale * weights[-1])
            values[..., : lesson.shape[1]] += layer(hidden, -_MOST_OUTPUT, _MOST_OUTPUT)
        return _unfolded(values)


@cache
def trained_unet() -> UNet:
    with files(__package__).joinpath("unet.npz").open("rb") as file, np.load(file) as saved:
        names = {key.rpartition(" ")[0] for key in saved if key.endswith(" scale")}
        layers = {
            name: Convolution(
                *(saved[f"{name} {part}"].astype(np.float32) for part in Convolution._fields)
            )
            for name in names
        }
        return UNet(layers, saved["condition weights"])


def _in_squares(values: np.ndarray) -> np.ndarray:
    """A view of shape (Y / 2, 2, X / 2, 2, channels)."""
    height, width, channels = values.shape
    return values.reshape(height // 2, 2, width // 2, 2, channels)


def folded(values: np.ndarray) -> np.ndarray:
    """Space to depth: each square of four pixels becomes one pixel with four times the channels."""
    squares = _in_squares(values).transpose(0, 2, 4, 1, 3)
    return squares.reshape(*squares.shape[:2], -1)


def _unfolded(values: np.ndarray) -> np.ndarray:
    height, width, _ = values.shape
    squares = values.reshape(height, width, -1, 2, 2).transpose(0, 3, 1, 4, 2)
    return squares.reshape(2 * height, 2 * width, -1)


def _halved(values: np.ndarray) -> np.ndarray:
    """The rounded mean of each square of four pixels."""
    squares = _in_squares(values)
    rows = squares[:, 0] + squares[:, 1]
    return np.asarray((rows[:, :, 0] + rows[:, :, 1] + 2) >> 2)


def _added(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """`fine`, after each coarse pixel is added to its four pixels in place."""
    squares = _in_squares(fine)
    squares += coarse[:, None, :, None]
    return np.asarray(fine.clip(-MOST_STEPS, MOST_STEPS, out=fine))
