"""The accuracy over two weights, and a preview of any place in it."""

from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from napari_mmnn._api.model import Model
from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import row
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.panels.plot import Plot
from napari_mmnn._inspection.charts import View, draw_landscape
from napari_mmnn._inspection.landscape import Measure, Weight, default_weights, weight_name

_MOST_WEIGHTS = 2000


class LandscapePanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "landscape")
        inspection = self.state.inspection
        self._weights: list[Weight] = []
        self._listed: tuple[Any, Any] = None, []
        self._chosen: dict[str, Any] = {"measure": "accuracy", "view": "heat map"}
        self._plot = Plot(self.state, "plot", 260)
        self._plot.canvas.mpl_connect("button_press_event", self._on_click)
        self.on_refresh(self._show)
        self.add(
            *(
                row(axis.upper(), self._choice(axis, "A weight to vary.", lambda: self._listed[1]))
                for axis in "xy"
            ),
            row(
                self._choice(
                    "measure",
                    "Balanced accuracy at the best threshold, or what training maximises.",
                    lambda: _items(Measure),
                ),
                self._choice("view", "Drag to turn the surface.", lambda: _items(View)),
                self.button(
                    "Map", "Compute the landscape over these two weights.", self._map, self._why_not
                ),
            ),
            self._plot,
            row(
                self.button(
                    "Back to trained",
                    "Leave the preview.",
                    partial(inspection.preview, None),
                    unless(
                        lambda: self.state.training.preview,
                        "Click in the landscape to preview weights.",
                    ),
                ),
                self.button(
                    "Save plot",
                    "As PNG or SVG.",
                    self._plot.save,
                    unless(lambda: inspection.landscape.value, "Press 'Map' first."),
                ),
            ),
        )

    def _choice(self, name: str, tip: str, items: Any) -> Any:
        choose = partial(self._chosen.__setitem__, name)
        return self.choice(
            name, tip, lambda: (items(), self._chosen.get(name)), choose, self._why_not
        )

    def _why_not(self) -> str:
        marked = self.state.annotations.feeding()
        return self.state.why_no_model() or ("" if marked else "A landscape needs clicks or paint.")

    def _map(self) -> None:
        self.state.inspection.map_landscape(
            [self._weights[self._chosen[a]] for a in "xy"], self._chosen["measure"]
        )

    def _on_click(self, event: Any) -> None:
        if event.inaxes is self._plot.drawn and self._chosen["view"] != "surface":
            self.controller.attempt(
                partial(self.state.inspection.preview, (event.xdata, event.ydata))
            )

    def _show(self) -> None:
        training = self.state.training
        landscape = self.state.inspection.landscape.value
        if not (self.visible and training.model):
            return
        spec = training.model.spec
        view = self._chosen["view"]
        spot = self.state.inspection.spot if training.preview else None
        named = landscape and replace(
            landscape, model=Model(landscape.model.spec.changed(class_names=spec.class_names))
        )
        draw = partial(draw_landscape, landscape=named, view=view, preview=spot) if named else None
        self._plot.show_plot((id(landscape), training.base, view, spot, spec.class_names), draw)
        if (training.base, spec.class_names) != self._listed[0]:
            self._weights = [
                (depth, neuron, link)
                for depth in reversed(range(len(spec.network)))
                for neuron, link in np.argwhere(spec.network[depth].scales)[:_MOST_WEIGHTS].tolist()
            ][:_MOST_WEIGHTS]
            self._listed = (
                (training.base, spec.class_names),
                [(weight_name(spec, w), k) for k, w in enumerate(self._weights)],
            )
            try:
                usual = list(map(self._weights.index, default_weights(spec)))
            except (MmnnError, ValueError):
                usual = [0, 1]
            self._chosen.update(zip("xy", usual, strict=True))


def _items(options: Any) -> list[tuple[str, str]]:
    return [(option, option) for option in get_args(options)]
