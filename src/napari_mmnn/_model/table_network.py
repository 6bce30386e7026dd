"""The multiset network for rows of a table: a neuron for each example, then one for each class."""

from typing import Self

import numpy as np
from pydantic import model_validator
from scipy import linalg

from napari_mmnn._network.layers import MAX_WEIGHTS, NeuronLayer, check_network
from napari_mmnn._schema import Numbers, Schema

MOST_EXAMPLES = 1500
STRICTNESS = 2.0
RIDGE = 0.01
_ROWS_AT_ONCE = 2048


class TableNetwork(Schema):
    """A column's value v becomes z = (v - centre) × steepness, then u = (1 + z / √(1 + z²)) / 2.

    The neurons see u and 1 - u, so that a low value counts as much as a high one. `classes` gives
    the output that each first-layer neuron's example belongs to.
    """

    centres: Numbers
    steepness: Numbers
    classes: tuple[int, ...]
    network: tuple[NeuronLayer, NeuronLayer]

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        check_network(self.network, 2 * self.centres.size)
        first, second = self.network
        if self.centres.shape != self.steepness.shape or len(self.classes) != len(first.names):
            raise ValueError("each column should have a steepness, and each example a class")
        if set(self.classes) != set(range(len(second.names))):
            raise ValueError("each class should have an example")
        return self

    def decide(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(n, classes) scores; the winning class's example most like each row; and how like."""
        parts = [(np.empty((0, len(self.network[1].names))), np.empty(0, int), np.empty(0))]
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            x = _encoded(rows[start : start + _ROWS_AT_ONCE], self.centres, self.steepness)
            responses = self.network[0].compare(x).astype(float)
            scores = self.network[1].compare(responses)
            responses[np.array(self.classes)[:, None] != scores.argmax(axis=0)] = -1
            parts.append((scores.T, responses.argmax(axis=0), responses.max(axis=0)))
        scores, example, likeness = map(np.concatenate, zip(*parts, strict=True))
        return scores, example, likeness


def learn_table(
    rows: np.ndarray,
    classes: np.ndarray,
    population: np.ndarray,
    strictness: float = STRICTNESS,
    ridge: float = RIDGE,
    most: int = MOST_EXAMPLES,
) -> tuple[TableNetwork, np.ndarray]:
    """The network, and the rows that its neurons stand for. `classes` count from 0, with no gaps.

    `population` holds rows with or without a class, from which each column's spread is taken.
    """
    known = np.ma.masked_invalid(population)
    centres, spread = known.mean(axis=0).filled(0), known.std(axis=0).filled(0)
    varies = spread > 1e-9 * np.abs(centres)
    steepness = np.where(varies, 0.5 / np.where(varies, spread, 1), 0)
    x = _encoded(rows, centres, steepness)
    members = classes == np.arange(classes.max() + 1)[:, None]
    chosen = _examples(classes, min(most, MAX_WEIGHTS // (len(x) + len(members))))
    first = NeuronLayer(
        names=tuple(f"example {k + 1}" for k in range(len(chosen))),
        strictness=strictness,
        gains=_gains(x, members, _encoded(population, centres, steepness).var(axis=1)),
        weights=x[:, chosen].T,
    )
    targets = members.T - 1 / len(members)
    gram = first.compare(x[:, chosen]).astype(float)
    if len(chosen) == len(rows):
        # Kernel ridge regression: W = (K + λ I)⁻¹ Y.
        left_side = gram
        right_side = targets
    else:
        # Nyström's method, for m neurons and n rows: W = (Kₘₙ Kₙₘ + λ Kₘₘ + λ I)⁻¹ Kₘₙ Y.
        left_side = ridge * gram
        right_side = np.zeros((len(chosen), len(members)))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            responses = first.compare(x[:, start : start + _ROWS_AT_ONCE]).astype(float)
            left_side += responses @ responses.T
            right_side += responses @ targets[start : start + _ROWS_AT_ONCE]
    factors = linalg.lu_factor(left_side + ridge * np.eye(len(chosen)))
    weights = linalg.lu_solve(factors, right_side)
    names = tuple(f"output {k + 1}" for k in range(len(members)))
    second = NeuronLayer(names=names, similarity="inner", weights=weights.T)
    network = TableNetwork(
        centres=centres,
        steepness=steepness,
        classes=classes[chosen].tolist(),
        network=(first, second),
    )
    return network, chosen


def _encoded(rows: np.ndarray, centres: np.ndarray, steepness: np.ndarray) -> np.ndarray:
    """float32 (2 × columns, n). A missing value is taken as a usual one."""
    z = np.nan_to_num((rows - centres) * steepness, posinf=1e9, neginf=-1e9).T
    u = (1 + z / np.hypot(1, z)) / 2
    return np.vstack([u, 1 - u]).astype(np.float32)


def _examples(classes: np.ndarray, most: int) -> np.ndarray:
    """All rows if they are few; else as many of each class as of any other, evenly spread."""
    if len(classes) <= most:
        return np.arange(len(classes))
    chosen, sizes = [], np.bincount(classes)
    for done, k in enumerate(np.argsort(sizes, kind="stable")):
        count = max(min(sizes[k], most // (len(sizes) - done)), 1)
        chosen.append(np.flatnonzero(classes == k)[np.arange(count) * sizes[k] // count])
        most -= count
    return np.sort(np.concatenate(chosen))


def _gains(x: np.ndarray, members: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A power of Fisher's ratio: a column's variance between the classes over that within them."""
    counts = members.sum(axis=1)
    means = np.stack([x[:, in_class].mean(axis=1, dtype=float) for in_class in members], axis=1)
    scatter = ((x - means[:, members.argmax(axis=0)]) ** 2).sum(axis=1)
    # A few examples may agree by chance, so one more is imagined that scatters as all rows do.
    within = (scatter + variance + 1e-9) / (counts.sum() - len(counts) + 1)
    # The fewer the examples, the less a faint difference can be believed.
    gains = (means.var(axis=1) / within) ** (0.5 + 2 / (1 + counts.mean())) + 1e-6
    return np.asarray(gains / gains.sum())
