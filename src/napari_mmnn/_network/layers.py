"""The one network type: a list of layers of neurons."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import expit

from napari_mmnn._kernels import similarity as kernels
from napari_mmnn._schema import Numbers, Schema

Similarity = Literal["coincidence", "jaccard", "interiority", "inner", "maximum"]
Activation = Literal["linear", "sigmoid", "relu", "step"]

MAX_LAYERS = 32
MAX_NEURONS = 4096
MAX_WEIGHTS = 4_000_000
KINDS = {
    "coincidence": kernels.COINCIDENCE,
    "jaccard": kernels.JACCARD,
    "interiority": kernels.INTERIORITY,
}


class NeuronLayer(Schema):
    """Neurons that share their inputs: ``activation(similarity(gains x, gains w) + offset)``.

    `weights` is (neurons, inputs), `gains` is (inputs,) and `offsets` is (neurons,). `mask` is
    shaped like the weights, and is 1 where a neuron sees an input.
    The similarity "maximum" is the paper's OR: the largest of weight × input.
    """

    names: tuple[str, ...] = Field(min_length=1, max_length=MAX_NEURONS)
    similarity: Similarity = "coincidence"
    strictness: float = Field(default=1, gt=0, le=100)
    activation: Activation = "linear"
    slope: float = Field(default=1, gt=0, le=1e9)
    offsets: Numbers | None = None
    trained: bool = False
    gains: Numbers | None = None
    mask: Numbers | None = None
    weights: Numbers

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        shape = self.weights.shape
        if len(shape) != 2 or shape[0] != len(self.names) or not shape[1]:
            raise ValueError("a layer needs one row of weights for each neuron")
        expected = {"offsets": shape[:1], "gains": shape[1:], "mask": shape}
        for name, size in expected.items():
            if getattr(self, name) is not None and getattr(self, name).shape != size:
                raise ValueError(f"the {name} of a layer should have shape {size}")
        if self.gains is not None and (self.gains.min() < 0 or not self.gains.any()):
            raise ValueError("gains should be positive")
        if self.mask is not None and not (
            np.isin(self.mask, (0, 1)).all() and self.mask.any(1).all()
        ):
            raise ValueError("a mask should hold 0 and 1, and connect every neuron")
        return self

    def unchecked(self, **values: Any) -> "NeuronLayer":
        """A copy with other values, for the inner loops of training."""
        fields = {name: getattr(self, name) for name in NeuronLayer.model_fields}
        return NeuronLayer.model_construct(**(fields | values))

    @cached_property
    def scales(self) -> np.ndarray:
        """(neurons, inputs): the gain of each connection, and 0 where there is none."""
        links = np.ones(self.weights.shape) if self.mask is None else self.mask
        return links if self.gains is None else links * self.gains

    def compare(self, x: np.ndarray, pixels: slice = slice(None)) -> np.ndarray:
        """(inputs, pixels) to (neurons, pixels) before the activation. uint8 stands for x / 255."""
        dtype = np.float64 if x.dtype == np.float64 else np.float32
        if x.dtype == np.uint8 and self.fits_bytes:
            start, stop, _ = pixels.indices(x.shape[1])
            out = self._compare_bytes(np.ascontiguousarray(x), start, stop)
        else:
            x = np.ascontiguousarray(x[:, pixels])
            out = np.empty((len(self.names), x.shape[1]), dtype)
            if not self._compare_unsigned(x, out):
                self._compare_in_general(as_real(x), out)
        if self.offsets is not None:
            out += self.offsets.astype(dtype)[:, None]
        return out

    def activate(self, z: np.ndarray) -> np.ndarray:
        if self.activation == "sigmoid":
            return expit(z * z.dtype.type(self.slope))
        if self.activation == "relu":
            return np.maximum(z, 0)
        return (z > 0).astype(z.dtype) if self.activation == "step" else z

    def evidence(self, z: np.ndarray) -> np.ndarray:
        """What a threshold is applied to: the output, or its logit for a sigmoid.

        A steep sigmoid of a small similarity rounds to exactly 0.5, and its logit does not.
        """
        if self.activation != "sigmoid":
            return self.activate(z)
        return z * z.dtype.type(self.slope)

    @cached_property
    def _unsigned(self) -> bool:
        """Whether the faster kernels apply: a multiset similarity, no mask, no negative weight."""
        return self.similarity in KINDS and self.mask is None and bool(self.weights.min() >= 0)

    @cached_property
    def fits_bytes(self) -> bool:
        """Whether 8-bit features can be compared in integer arithmetic."""
        return self._unsigned and bool(self.weights.max() <= 1)

    @cached_property
    def in_integers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of `compare_bytes`: rows, weights, gains and weight sizes.

        The rows are the inputs whose gain is not 0. Similarities do not change when inputs and
        weights are scaled alike, so the gains are scaled to fill 16 bits.
        """
        rows = np.flatnonzero(self.scales[0])
        scale = self.scales[0, rows].astype(np.float32)
        group_sums = np.add.reduceat(scale.astype(float), range(0, len(scale), kernels.GROUP))
        gains = np.rint(scale * ((65535 - kernels.GROUP) / group_sums.max()))
        # Rounded as the kernel rounds its inputs, so that a pixel still matches itself.
        weights = np.round(self.weights[:, rows] * 255, 3) * gains // 256
        sizes = weights.sum(axis=1).astype(np.float32)
        return rows, weights.astype(np.uint16, order="C"), gains.astype(np.uint16), sizes

    @cached_property
    def _padded(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights and gains of `compare_unsigned`, for a multiple of four inputs."""
        neurons, inputs = self.weights.shape
        weights = np.zeros((neurons, inputs + -inputs % 4), np.float32)
        weights[:, :inputs] = self.weights * self.scales
        gains = np.zeros(weights.shape[1], np.float32)
        gains[:inputs] = self.scales[0]
        return weights, gains

    def _compare_unsigned(self, x: np.ndarray, out: np.ndarray) -> bool:
        """Fills `out` and returns True, if no weight and no input is negative."""
        if not self._unsigned or x.dtype != np.float32:
            return False
        kind = KINDS[self.similarity]
        return kernels.compare_unsigned(x, *self._padded, kind, float(self.strictness), out)

    def _compare_bytes(self, x: np.ndarray, start: int, stop: int) -> np.ndarray:
        count = stop - start
        if count < kernels.LANES:  # the kernel needs one whole vector
            padded = np.zeros((len(x), kernels.LANES), np.uint8)
            padded[:, :count] = x[:, start:stop]
            return self._compare_bytes(padded, 0, kernels.LANES)[:, :count].copy()
        rows, weights, gains, sizes = self.in_integers
        totals = np.empty((len(weights) + 1, count), np.float32)
        room = kernels.room_for_bytes(len(rows))
        if self.similarity == "coincidence" and self.strictness == 1:
            kernels.compare_bytes(x, start, rows, weights, gains, sizes, room, totals)
        else:
            kernels.compare_bytes(x, start, rows, weights, gains, sizes[:0], room, totals)
            kernels.finish(totals, sizes, KINDS[self.similarity], float(self.strictness))
        return totals[:-1]

    def _compare_in_general(self, x: np.ndarray, out: np.ndarray) -> None:
        weights = (self.weights * self.scales).astype(x.dtype)
        scales = self.scales.astype(x.dtype)
        if self.similarity == "inner":
            kernels.inner_product(x, weights, out)
        elif self.similarity == "maximum":
            for target, row, links in zip(out, weights, scales > 0, strict=True):
                (x[links] * row[links, None]).max(axis=0, out=target)
        else:
            kernels.compare_signed(x, weights, scales, KINDS[self.similarity], self.strictness, out)


Network = tuple[NeuronLayer, ...]


def as_codes(x: np.ndarray) -> np.ndarray:
    """Values from 0 to 1, as 8-bit codes."""
    return np.rint(x * 255).astype(np.uint8)


def as_real(x: np.ndarray) -> np.ndarray:
    """8-bit codes, as values from 0 to 1. Floats stay as they are."""
    return x / np.float32(255) if x.dtype == np.uint8 else x


def check_network(network: Sequence[NeuronLayer], inputs: int) -> None:
    """Raise ValueError unless the layers fit each other, the inputs and the limits."""
    if not 1 <= len(network) <= MAX_LAYERS:
        raise ValueError(f"a network should have 1 to {MAX_LAYERS} layers")
    if network[0].weights.shape[1] != inputs:
        raise ValueError(f"each first-layer neuron should have {inputs} weights, one a feature")
    for number, (below, above) in enumerate(pairwise(network), 2):
        if above.weights.shape[1] != len(below.names):
            raise ValueError(
                f"each neuron of layer {number} should have {len(below.names)} weights"
            )
    if sum(layer.weights.size for layer in network) > MAX_WEIGHTS:
        raise ValueError(f"a network may have {MAX_WEIGHTS:,} weights: use fewer neurons")
    names = [name for layer in network for name in layer.names]
    if len(set(names)) < len(names):
        raise ValueError("each neuron should have a name of its own")


def outputs(network: Sequence[NeuronLayer], x: np.ndarray) -> Iterator[np.ndarray]:
    """Each layer's (neurons, pixels) output in turn."""
    for layer in network:
        x = layer.activate(layer.compare(x))
        yield x


def last_output(network: Sequence[NeuronLayer], x: np.ndarray) -> np.ndarray:
    for layer in network:
        x = layer.activate(layer.compare(x))
    return x


def last_comparison(network: Sequence[NeuronLayer], first: np.ndarray) -> np.ndarray:
    """The last layer's values before its activation, from those of the first."""
    for below, above in pairwise(network):
        first = above.compare(below.activate(first))
    return first


def evidence(network: Sequence[NeuronLayer], x: np.ndarray) -> np.ndarray:
    """(outputs, pixels): the last layer's `NeuronLayer.evidence` for (features, pixels)."""
    return network[-1].evidence(last_comparison(network, network[0].compare(x)))
