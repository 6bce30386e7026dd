"""The accuracy landscape, where a click previews other weights."""

from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.widgets.canvas import Canvas
from napari_mmnn._gui.widgets.common import Panel, require, text
from napari_mmnn._inspection.charts import View, draw_landscape
from napari_mmnn._inspection.landscape import Landscape, Weight, default_weights, weight_name

_MOST_LISTED = 2000


class LandscapePanel(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self.axes = [
            self.combo(f"The weight along the {side} axis.", lambda _: None)
            for side in ("horizontal", "vertical")
        ]
        self.measure = self.combo(
            "Balanced accuracy at the best threshold, or the objective that training ascends.",
            lambda _: self._map(),
        )
        self.measure.show_items([("accuracy", "accuracy"), ("objective", "objective")], "accuracy")
        self.view = self.combo(
            "How the landscape is drawn. Drag to turn the surface.", lambda _: None
        )
        self.view.show_items([(view, view) for view in get_args(View)], "heat map")
        self.map = self.button("Map", "Compute the landscape over these two weights.", self._map)
        self.canvas = Canvas(self, 260)
        self.canvas.mpl_connect("button_press_event", self._on_click)
        self.back = self.button("Back to trained", "Leave the preview.", self._back)
        self.save = self.button("Save plot", "Save the landscape as PNG or SVG.", self.canvas.save)
        self._listed: tuple[object, ...] = (None,)
        self._spot: tuple[float, float] | None = None
        for name, box in zip("XY", self.axes, strict=True):
            self.add(text(name, wrap=False), box)
        self.add(self.measure, self.view, self.map)
        self.add(self.canvas)
        self.add(self.back, self.save)

    def refresh(self) -> None:
        model, found = self.session.unvaried_model, self.plugin.insights.landscape
        unmarked = "" if self.session.project.annotated else "A landscape needs clicks or paint."
        require(self.why_no_model() or unmarked, *self.axes, self.measure, self.view, self.map)
        require(
            ""
            if self.session.origin == "preview"
            else "Click in the landscape to preview weights.",
            self.back,
        )
        require("" if found else "Press 'Map' first.", self.save)
        names = self.session.model.spec.class_names if self.session.model else {}
        spot = self._spot if self.session.origin == "preview" else None
        view = self.view.value
        self.canvas.show_plot(
            (id(found), model, view, spot, names),
            partial(_draw, found=found, view=view, spot=spot, names=names) if found else None,
        )
        if model and (model, names) != self._listed:
            kept = [box.value for box in self.axes] if model is self._listed[0] else None
            self._listed, spec = (model, names), model.spec.changed(class_names=names)
            weights: list[Weight] = [
                (depth, neuron, link)
                for depth in reversed(range(len(spec.network)))
                for neuron, link in np.argwhere(spec.network[depth].scales)[:_MOST_LISTED].tolist()
            ][:_MOST_LISTED]
            try:
                usual = default_weights(spec)
            except MmnnError:
                usual = weights[0], weights[1]
            for box, weight in zip(self.axes, kept or usual, strict=True):
                box.show_items([(weight_name(spec, w), w) for w in weights], weight)

    def _map(self) -> None:
        self.plugin.insights.map_landscape(
            [box.value for box in self.axes if box.value], self.measure.value
        )

    def _back(self) -> None:
        self.session.preview(None)
        self.session.notify("")

    def _on_click(self, event: Any) -> None:
        if event.inaxes is self.canvas.drawn and self.view.value != "surface":
            self._spot = float(event.xdata), float(event.ydata)
            self.attempt(partial(self.plugin.insights.preview, *self._spot))


def _draw(
    figure: Any, found: Landscape, view: View, spot: tuple[float, float] | None, names: Any
) -> Any:
    named = replace(found, model=type(found.model)(found.model.spec.changed(class_names=names)))
    return draw_landscape(figure, named, view, spot)
