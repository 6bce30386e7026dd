"""One number over all images of a batch, laid out as points for the page to draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._batch.checks.headlines import as_text
from napari_mmnn._batch.store.folder import Result

WIDTH, HEIGHT, LEFT, TOP, BOTTOM = 400, 170, 52, 10, 26
MOST_PLOTS = 9


class Point(NamedTuple):
    x: float
    y: float
    card: int
    doubtful: bool
    label: str


class Plot(NamedTuple):
    """`ticks` are heights with their texts, and `middle` is the height of the median."""

    name: str
    spread: str
    points: list[Point]
    ticks: list[tuple[float, str]]
    middle: float
    radius: float


def plots(results: Sequence[Result]) -> list[Plot]:
    """`results` are in the order of the page's cards; the points are in that of the names."""
    series: dict[tuple[str, str], list[tuple[int, int, float]]] = {}
    cards = sorted(range(len(results)), key=lambda card: results[card].title)
    for place, card in enumerate(cards):
        for kind, name, value in results[card].headlines:
            series.setdefault((kind, name), []).append((place, card, value))
    return [_plot(*about, values, results) for about, values in list(series.items())[:MOST_PLOTS]]


def _plot(
    kind: str, name: str, values: list[tuple[int, int, float]], results: Sequence[Result]
) -> Plot:
    numbers = np.array([value for _, _, value in values])
    step = _round_step(max(numbers.max(), 4 if kind == "count" else 0.004) / 4)
    steps = max(1, int(np.ceil(numbers.max() / step)))

    def height(value: float) -> float:
        return round(HEIGHT - BOTTOM - value / (steps * step) * (HEIGHT - BOTTOM - TOP), 1)

    points = [
        Point(
            round(LEFT + (place + 0.5) / len(results) * (WIDTH - LEFT - 6), 1),
            height(value),
            card,
            bool(results[card].doubts),
            f"{results[card].name}: {as_text(kind, value)}",
        )
        for place, card, value in values
    ]
    low, median, high = np.percentile(numbers, [25, 50, 75])
    spread = f"median {as_text(kind, median)}"
    if len(values) >= 4:
        spread += f", middle half {as_text(kind, low)} to {as_text(kind, high)}"
    marks = [step * k for k in range(steps + 1)]
    ticks = [(height(v), f"{v:,.0f}" if kind == "count" else f"{100 * v:g} %") for v in marks]
    points.sort(key=lambda point: point.doubtful)  # drawn last, so that none is hidden
    return Plot(name, spread, points, ticks, height(median), 3.5 if len(values) < 200 else 1.6)


def _round_step(least: float) -> float:
    unit = 10 ** np.floor(np.log10(least))
    return float(next(k * unit for k in (1, 2, 5, 10) if k * unit >= least * 0.999))
