"""Seeing inside: the network, its neurons' outputs, and why a pixel got its class."""

from functools import partial
from typing import Any

import numpy as np

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import Fold, row
from napari_mmnn._gui.panels.landscape import LandscapePanel
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.panels.plot import Plot
from napari_mmnn._gui.state.maps import NEURON, STAGE
from napari_mmnn._inspection.diagram import draw_network
from napari_mmnn._model.context import CONTEXT_LAYER

_REACH = 16  # screen pixels within which a click picks a neuron
_MOST_PROBED = 24
_HINT = "Click a neuron to see its output. Blue weights are positive and red ones negative."


class InspectPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "inspect")
        state = self.state
        display = self.state.display
        no_model = self.state.why_no_model
        self._diagram = Plot(state, "diagram", 200)
        self._diagram.canvas.mpl_connect("button_press_event", self._on_click)
        shown = unless(
            lambda: state.training.preview or any(n.startswith(NEURON) for n in display.pictures),
            "No neuron is shown.",
        )
        save = self.button("Save", "Save the diagram as PNG or SVG.", self._diagram.save, no_model)
        save.max_width = 50
        self.add(
            row(self.text("hint", lambda: no_model() or _HINT), save),
            self._diagram,
            row(
                self.button(
                    "All neurons",
                    "Add a layer for each neuron. If there are many, each is computed when shown.",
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
                    "Remove all neuron layers, and end a preview of other weights.",
                    state.clear_inspection,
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
        training = self.state.training
        classes = self.state.training.classes()
        model = training.preview or training.model
        colours = {k: x.colour for k, x in classes.items()}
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
        model = self.state.training.model
        probed = self.state.inspection.probed.value
        if not (model and probed):
            return "Point at the image to see why a pixel got its class."
        spec = model.spec
        (probe, reasons) = probed
        decider = (
            None if probe.decider is None else spec.title(spec.network[0].names[probe.decider])
        )
        if probe.by_context:
            return (
                f"{spec.class_name(probe.label)}: decided by {spec.title(probe.by_context)}\n"
                "Without context (DINOv2), this pixel would get another class."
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
        model = self.state.training.model
        probed = self.state.inspection.probed.value
        if not (model and probed):
            return ""
        spec = model.spec
        values = list(probed[0].values.items())
        first = len(spec.network[0].names) + len(spec.neuron_names.get(CONTEXT_LAYER, ()))
        if first > _MOST_PROBED:  # the strongest prototypes, then the layers above
            values = (
                sorted(values[:first], key=lambda item: -item[1])[:_MOST_PROBED] + values[first:]
            )
        side = "above" if spec.decision.orientation > 0 else "below"
        lines = [f"{value:+.3f}  {spec.title(name)}" for name, value in values]
        return "\n".join(
            [*lines, f"An object needs an output {side} {spec.decision.threshold:+.3f}."]
        )
