"""Training curves and landscapes on matplotlib figures, for the dock and for files alike."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from napari_mmnn._inspection.landscape import Landscape, weight_name

View = Literal["heat map", "level sets", "surface"]


def draw_curves(figure: Figure, runs: Sequence[Sequence[float] | np.ndarray]) -> None:
    axes = figure.add_subplot()
    best = max(range(len(runs)), key=lambda k: max(runs[k]), default=0)
    for index, run in enumerate(runs):
        style: dict[str, Any] = (
            {"color": "#1f9bd6", "lw": 2, "zorder": 3}
            if index == best
            else {"color": "#8a8f98", "lw": 0.8}
        )
        axes.plot(100 * np.asarray(run), marker="." if len(run) < 2 else "", **style)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(xlabel="checkpoint", ylabel="accuracy (%)")
    axes.set_title(
        "Balanced, on training pixels" + (f", {len(runs)} starts" if len(runs) > 1 else "")
    )


def draw_landscape(
    figure: Figure, landscape: Landscape, view: View, preview: tuple[float, float] | None = None
) -> Any:
    """Returns the axes, whose data coordinates are the two weights."""
    accuracy = landscape.measure == "accuracy"
    # Rounded, since a plateau a hair above the top level would be left unfilled.
    values = np.round(landscape.values * (100 if accuracy else 1), 6)
    x, y, _ = landscape.peak
    if view == "surface":
        axes: Any = figure.add_subplot(projection="3d", computed_zorder=False)
        shown = axes.plot_surface(
            *np.meshgrid(landscape.across, landscape.down),
            values,
            cmap="viridis",
            lw=0,
            vmin=values.min(),
            vmax=values.max(),
        )
        axes.set_box_aspect(None, zoom=0.85)
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.pane.fill = False
            axis.set_major_locator(MaxNLocator(3))
    else:
        axes = figure.add_subplot()
        if view == "heat map" or np.ptp(values) == 0:
            shown = axes.pcolormesh(
                landscape.across, landscape.down, values, cmap="viridis", rasterized=True
            )
        else:
            shown = axes.contourf(landscape.across, landscape.down, values, 12, cmap="viridis")
            axes.contour(shown, colors="black", linewidths=0.3)

    def mark(path: np.ndarray, *style: str, **more: Any) -> None:
        columns = list(path.T)
        if view == "surface":
            i, j = (
                np.abs(grid - at[:, None]).argmin(1)
                for grid, at in zip((landscape.across, landscape.down), columns, strict=True)
            )
            columns.append(values[j, i])
        axes.plot(*columns, *style, zorder=5, **more)

    for index, path in enumerate(landscape.paths):
        mark(path, color="#ff9d00", lw=1.2)
        mark(path[:1], "x", color="red", ms=5, label=None if index else "start")
    mark(np.array([[x, y]]), "*", color="red", mec="white", mew=0.6, ms=17, label="maximum")
    mark(np.array([landscape.current]), "o", color="white", mec="black", ms=4, label="model")
    if preview:
        mark(np.array([preview]), "P", color="magenta", mec="white", ms=8, label="preview")
    names = [weight_name(landscape.model.spec, weight) for weight in landscape.weights]
    if view == "surface":  # slanted labels have no room for names
        axes.set_title(f"X: {names[0]}\nY: {names[1]}", parse_math=False, fontsize="small", pad=0)
        names = ["X", "Y"]
    axes.set_xlabel(names[0], parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)
    figure.colorbar(
        shown, ax=axes, label="balanced accuracy (%)" if accuracy else "objective", shrink=0.9
    )
    figure.legend(
        loc="outside upper center", ncols=4, frameon=False, handletextpad=0, columnspacing=0.4
    )
    return axes
