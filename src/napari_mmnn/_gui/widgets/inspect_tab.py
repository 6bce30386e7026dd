"""Seeing inside: the network, its neurons' outputs, and the pixel under the cursor."""

from functools import partial
from typing import Any

import numpy as np

from napari_mmnn._gui.binding.maps import NEURON
from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.widgets.canvas import Canvas
from napari_mmnn._gui.widgets.click_list import prototype_title
from napari_mmnn._gui.widgets.common import Fold, Panel, require, set_checked, text
from napari_mmnn._gui.widgets.landscape_panel import LandscapePanel
from napari_mmnn._inspection.clicks import Probe
from napari_mmnn._inspection.diagram import draw_network

_REACH = 16  # screen pixels within which a click picks a neuron
_MOST_PROBED = 24
_NOT_PROBED = "Point at the image to see each neuron's value there."


class InspectTab(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self.hint = text()
        self.diagram = Canvas(self, 230)
        self.diagram.mpl_connect("button_press_event", self._on_click)
        self.all = self.button(
            "All neurons",
            "Add a layer for each neuron's output. Of many, each is computed when you show it.",
            self._show_all,
        )
        self.grid = self.check_box(
            "Side by side", "Lay the visible layers out in a grid.", self._set_grid
        )
        self.clear = self.button("Clear", "Remove all neuron layers.", self._clear)
        self.save = self.button("Save", "Save the diagram as PNG or SVG.", self.diagram.save)
        self.probe = text(_NOT_PROBED)
        self.landscape = LandscapePanel(plugin)
        self.add(self.hint)
        self.add(self.diagram)
        self.add(self.all, self.grid, self.clear, self.save)
        self.folds = Fold("Accuracy landscape", self.landscape), Fold("Pixel probe", self.probe)
        for fold in self.folds:
            self.add(fold)
        self.folds[1].set_open(True)
        self.column.addStretch()
        plugin.insights.probed.connect(self._show_probe)
        self.session.model_changed.connect(self._clear_probe)

    def refresh(self) -> None:
        model, reason = self.session.model, self.why_no_model()
        self.hint.setText(
            reason
            or "Click a neuron to see its output. Blue weights are positive and red ones negative."
        )
        classes = self.session.project.classes
        colours = {k: style.colour for k, style in classes.items()}
        self.diagram.show_plot(
            (model and id(model.spec.network[-1]), self.session.unvaried_model, repr(classes)),
            partial(draw_network, spec=model.spec, colours=colours) if model else None,
        )
        require(reason, self.all, self.save)
        shown = any(name.startswith(NEURON) for name in self.plugin.overlays.layers)
        require("" if shown else "No neuron is shown.", self.clear)
        set_checked(self.grid, self.plugin.viewer.canvas.grid.enabled)

    def on_cursor(self, _event: Any = None) -> None:
        if self.probe.isVisible():
            self.plugin.insights.probe(self.plugin.viewer.cursor.position)

    def show_neuron(self, name: str) -> None:
        """Outside the grid, only one neuron can be seen at a time."""
        overlays, model = self.plugin.overlays, self.session.model
        if model is None:
            return
        for other, layer in overlays.layers.items():
            if other.startswith(NEURON) and not self.plugin.viewer.canvas.grid.enabled:
                layer.visible = False
        overlays.show(NEURON + name)
        if name in model.spec.network[0].names:
            self.plugin.pointer.show_prototype(model.spec.network[0].names.index(name))

    def _on_click(self, event: Any) -> None:
        axes, places = self.diagram.drawn
        distances = np.hypot(
            *(axes.transData.transform(list(places.values())) - (event.x, event.y)).T
        )
        if distances.min() < _REACH * self.diagram.device_pixel_ratio:
            self.attempt(partial(self.show_neuron, list(places)[distances.argmin()]))

    def _show_all(self) -> None:
        self.hint.setText("Adding the layers, which takes napari a few seconds.")
        self.hint.repaint()
        self.plugin.overlays.show_neurons(True)
        self._set_grid(True)

    def _set_grid(self, enabled: bool) -> None:
        viewer = self.plugin.viewer
        if viewer.canvas.grid.enabled != enabled:
            viewer.canvas.grid.enabled = enabled
            self.bench.fit_view()

    def _clear(self) -> None:
        self.plugin.overlays.show_neurons(False)
        self._set_grid(False)

    def _clear_probe(self) -> None:
        self.probe.setText(_NOT_PROBED)

    def _show_probe(self, found: Probe) -> None:
        if not (model := self.session.model):
            return
        spec = model.spec
        because = (
            "no prototype is near enough"
            if found.decider is None
            else f"decided by {prototype_title(spec, found.decider)}"
        )
        side = "above" if spec.decision.orientation > 0 else "below"
        values = list(found.values.items())
        first = len(spec.network[0].names)
        if first > _MOST_PROBED:  # the strongest prototypes, then the layers above
            values = (
                sorted(values[:first], key=lambda item: -item[1])[:_MOST_PROBED] + values[first:]
            )
        self.probe.setText(
            "\n".join(
                [
                    f"{spec.class_name(found.label)}: {because}",
                    *(f"{value:+.3f}  {spec.title(name)}" for name, value in values),
                    f"An object needs an output {side} {spec.decision.threshold:+.3f}.",
                ]
            )
        )
