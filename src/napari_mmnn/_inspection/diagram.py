"""The network as a diagram: an edge's width is its weight's size; blue is positive."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from napari_mmnn._model.spec import ModelSpec

POSITIVE, NEGATIVE = "#2f7fe0", "#e0362f"
PROTOTYPE, COUNTER = "#00e5e5", "#ff2a2a"
_MOST_EDGES = 3000
_MOST_NAMES = 16


def draw_network(
    figure: Figure, spec: ModelSpec, colours: Mapping[int, str] | None = None
) -> tuple[Any, dict[str, tuple[float, float]]]:
    """Returns the axes, and each neuron's place in them."""
    axes = figure.add_subplot()
    bottom = 0.5 if spec.context else 0  # context neurons take the lower half of the first column
    columns = [
        np.column_stack(
            [
                np.full(len(layer.names), depth),
                1 - (np.arange(len(layer.names)) + 0.5) / len(layer.names),
            ]
        )
        for depth, layer in enumerate(spec.network)
    ]
    columns[0][:, 1] = bottom + (1 - bottom) * columns[0][:, 1]
    for depth, layer in enumerate(spec.network):
        if depth:
            axes.add_collection(
                _edges(layer.weights * (layer.scales > 0), columns[depth - 1], columns[depth])
            )
        known = {0: COUNTER, **(colours or {})}
        fills = [known.get(p.class_id, PROTOTYPE) for p in spec.prototypes if not depth]
        size = float(np.clip(1200 * (1 - bottom) / len(layer.names), 14, 150))
        axes.scatter(
            columns[depth][:, 0],
            columns[depth][:, 1],
            s=size,
            c=fills or "#c8ccd2",
            edgecolors="#444",
            linewidths=0.6,
            zorder=3,
        )
        kind = "OR" if layer.similarity == "maximum" else layer.similarity
        axes.text(
            depth, -0.01, f"{kind}\n{layer.activation}", ha="center", va="top", fontsize="x-small"
        )
    for depth, side in {0: -1, len(columns) - 1: 1}.items():
        if len(columns[depth]) <= _MOST_NAMES * (1 - bottom):
            for name, place in zip(spec.network[depth].names, columns[depth], strict=True):
                axes.annotate(
                    _short(spec.title(name)),
                    place,
                    (9 * side, 0),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    va="center",
                    fontsize="small",
                    parse_math=False,
                )
    axes.set(xlim=(-0.15, len(columns) - 0.85), ylim=(-0.02, 1))
    axes.set_axis_off()
    names = [name for layer in spec.network for name in layer.names]
    places = dict(zip(names, map(tuple, np.vstack(columns)), strict=True))
    return axes, places | _draw_context(axes, spec, columns[-1], colours or {})


def _draw_context(
    axes: Axes, spec: ModelSpec, outputs: np.ndarray, colours: Mapping[int, str]
) -> dict[str, tuple[float, float]]:
    """The context neurons as squares, linked to the places of the `outputs`. Gives their places."""
    if spec.context is None:
        return {}
    names = spec.context.layer.names
    heights = 0.47 * (1 - (np.arange(len(names)) + 0.5) / len(names))
    places = np.column_stack([np.zeros(len(names)), heights])
    weights = spec.context.weights
    axes.add_collection(_edges(weights[1:] - weights[0], places, outputs))
    known = {0: COUNTER, **colours}
    fills = [known.get(spec.prototypes[k].class_id, PROTOTYPE) for k in spec.context.prototypes]
    size = float(np.clip(500 / len(names), 12, 120))
    axes.scatter(
        places[:, 0], heights, s=size, c=fills, marker="s", edgecolors="#444", lw=0.6, zorder=3
    )
    axes.annotate(
        "context\n(DINOv2)",
        (0, heights.mean()),
        (-9, 0),
        textcoords="offset points",
        ha="right",
        va="center",
        fontsize="small",
    )
    return dict(zip(names, map(tuple, places), strict=True))


def _short(title: str) -> str:
    """One line: "nucleus 2" for a nucleus prototype, since its column says what it is."""
    words, number = re.findall(r"(.*?)( \d+)?$", title, re.DOTALL)[0]
    words = re.sub(r"(?<=\D)[ -](prototype|output)$", "", words)
    return (words if len(words) <= 17 else words[:16] + "…") + str(number)


def _edges(weights: np.ndarray, below: np.ndarray, above: np.ndarray) -> LineCollection:
    strongest = np.argsort(np.abs(weights), axis=None)[-_MOST_EDGES:]
    neurons, links = np.unravel_index(strongest[weights.flat[strongest] != 0], weights.shape)
    values = weights[neurons, links]
    return LineCollection(
        list(np.stack([below[links], above[neurons]], axis=1)),
        linewidths=0.2 + 3.3 * np.abs(values) / np.abs(values).max(initial=1e-30),
        colors=np.where(values > 0, POSITIVE, NEGATIVE).tolist(),
        alpha=0.85,
    )
