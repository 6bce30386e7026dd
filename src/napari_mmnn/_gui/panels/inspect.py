"""Seeing inside: the network, its neurons' outputs, and why a pixel got its class."""

from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import Fold, row
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.panels.plot import Plot
from napari_mmnn._gui.state.maps import NEURON, STAGE
from napari_mmnn._inspection.charts import View, draw_landscape
from napari_mmnn._inspection.diagram import draw_network
from napari_mmnn._inspection.landscape import Measure, Weight, default_weights, weight_name
from napari_mmnn._model.model import Model

_REACH = 16  # screen pixels within which a click picks a neuron
_MOST_PROBED, _MOST_WEIGHTS = 24, 2000
_HINT = "Click a neuron to see its output. Blue weights are positive and red ones negative."


class InspectPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "inspect")
        state, display, no_model = self.state, self.state.display, self.state.why_no_model
        self._diagram = Plot(state, "diagram", 200)
        self._diagram.canvas.mpl_connect("button_press_event", self._on_click)
        shown = unless(
            lambda: any(n.startswith(NEURON) for n in display.pictures), "No neuron is shown."
        )
        save = self.button("Save", "Save the diagram as PNG or SVG.", self._diagram.save, no_model)
        save.max_width = 50
        self.add(
            row(self.text("hint", lambda: no_model() or _HINT), save),
            self._diagram,
            row(
                self.button(
                    "All neurons",
                    "Add a layer for each. Of many, each is computed when you show it.",
                    partial(display.show_all_neurons, True),
                    no_model,
                ),
                self.check(
                    "Side by side",
                    "Lay the visible layers out in a grid.",
                    lambda: state.view.side_by_side,
                    state.view.show_side_by_side,
                ),
                self.button(
                    "Clear layers",
                    "Remove all neuron layers.",
                    partial(display.show_all_neurons, False),
                    shown,
                ),
            ),
            self.text("why", self._why),
            Fold("Each neuron's value there", self.text("values", self._values)),
            Fold("More layers", self.ticks("more_layers", self._stages, display.show)),
            Fold("Accuracy landscape", self.part(LandscapePanel)),
        )
        self.on_refresh(self._show_diagram)

    def point_at(self, position: Any) -> None:
        self.state.inspection.probe(self.controller.reader.pixel_at(position))

    def _stages(self) -> tuple[Any, Any]:
        display = self.state.display
        names = [name for name in display.maps if name.startswith(STAGE)]
        return [(display.maps[n].title, n) for n in names], list(filter(display.is_on, names))

    def _show_diagram(self) -> None:
        training, classes = self.state.training, self.state.training.classes()
        model, colours = (
            training.preview or training.model,
            {k: x.colour for k, x in classes.items()},
        )
        draw = partial(draw_network, spec=model.spec, colours=colours) if model else None
        self._diagram.show_plot((training.preview or training.base, repr(classes)), draw)

    def _on_click(self, event: Any) -> None:
        axes, places = self._diagram.drawn
        distances = np.hypot(
            *(axes.transData.transform(list(places.values())) - (event.x, event.y)).T
        )
        if distances.min() < _REACH * self._diagram.canvas.device_pixel_ratio:
            self.controller.attempt(
                partial(self.state.show_neuron, list(places)[distances.argmin()])
            )

    def _why(self) -> str:
        model, probed = self.state.training.model, self.state.inspection.probed.value
        if not (model and probed):
            return "Point at the image to see why a pixel got its class."
        spec, (probe, reasons) = model.spec, probed
        decider = (
            None if probe.decider is None else spec.title(spec.network[0].names[probe.decider])
        )
        lines = [
            f"{spec.class_name(probe.label)}: "
            + (f"decided by {decider}" if decider else "no prototype is near enough")
        ]
        for title, shares in zip(("Channels", "Scales", "Features"), reasons, strict=True):
            if best := [f"{words} {100 * x:.0f} %" for words, x in shares.items() if x >= 0.05][:3]:
                lines.append(f"{title}: {', '.join(best)}")
        return "\n".join(lines)

    def _values(self) -> str:
        model, probed = self.state.training.model, self.state.inspection.probed.value
        if not (model and probed):
            return ""
        spec, values = model.spec, list(probed[0].values.items())
        first = len(spec.network[0].names)
        if first > _MOST_PROBED:  # the strongest prototypes, then the layers above
            values = (
                sorted(values[:first], key=lambda item: -item[1])[:_MOST_PROBED] + values[first:]
            )
        side = "above" if spec.decision.orientation > 0 else "below"
        lines = [f"{value:+.3f}  {spec.title(name)}" for name, value in values]
        return "\n".join(
            [*lines, f"An object needs an output {side} {spec.decision.threshold:+.3f}."]
        )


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
                    "Balanced accuracy at the best threshold, or what training ascends.",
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
        training, found = self.state.training, self.state.inspection.landscape.value
        if not (self.visible and training.model):
            return
        spec, view = training.model.spec, self._chosen["view"]
        spot = self.state.inspection.spot if training.preview else None
        named = found and replace(
            found, model=Model(found.model.spec.changed(class_names=spec.class_names))
        )
        draw = partial(draw_landscape, found=named, view=view, preview=spot) if named else None
        self._plot.show_plot((id(found), training.base, view, spot, spec.class_names), draw)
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
