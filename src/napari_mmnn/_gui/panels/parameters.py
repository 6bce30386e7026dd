"""The network and its parameters: forms made from `Settings`."""

import re
from functools import partial
from typing import Any

from magicgui import widgets

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.click import ThresholdPanel
from napari_mmnn._gui.panels.controls import Column, Fold, prepare, row
from napari_mmnn._gui.panels.fields import labels_for
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.state.annotations import STARTING_LAYERS
from napari_mmnn._training.settings import LayerPlan, Settings, unused_settings

_GENERAL = {
    "preset": "Network",
    "scale": "Scale",
    "local": "A click also counts near itself",
    "slicewise": "Slice by slice, not 3D",
    "normalise": "Match exposure",
}
_NEURONS = {
    "features": "Features",
    "radius": "Radius r",
    "colour": "Colour space",
    "sort": "Sort the disc's values",
    "strictness": "Strictness D",
    "slope": "Slope a",
    "offset": "Offset b",
}
OPTIMISER = (
    "optimiser objective train_first_layer starts steps rate difference tolerance subsample seed"
)
_ELSEWHERE = (*_NEURONS, *OPTIMISER.split(), "gold_ids", "threshold", "objects", "network")


def settings_form(panel: Panel, labels: dict[str, str]) -> Column:
    annotations = panel.state.annotations
    return panel.form(
        lambda: annotations.project.settings,
        annotations.change_settings,
        labels,
        lambda: unused_settings(annotations.project.settings),
    )


class ParametersPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "parameters")
        annotations = self.state.annotations
        self.add(
            settings_form(self, labels_for(Settings, _GENERAL, _ELSEWHERE)),
            self.check(
                "Features of my ONNX network",
                Settings.model_fields["network"].description or "",
                lambda: annotations.project.settings.network,
                self._choose_network,
                lambda: unused_settings(annotations.project.settings).get("network", ""),
            ),
            self.text("chosen", self._chosen),
            self.part(ThresholdPanel),
            self.shown_if(
                lambda: annotations.project.settings.preset == "custom", self.part(LayersPanel)
            ),
            Fold("The paper's neurons", settings_form(self, _NEURONS)),
            Fold("Type in weights", self.part(WeightsPanel)),
        )

    def _choose_network(self, on: bool) -> None:
        path = dialogs.ask_to_open(self, "Choose a network", ".onnx") if on else None
        self.state.annotations.change_settings(network=path and str(path))

    def _chosen(self) -> str:
        model = self.state.training.model
        if model and getattr(model.spec.features, "colour", "") == "hsv":
            return "Hue wraps at red: for red or pink images, choose the colour space Lab."
        auto = model and model.spec.settings.get("preset") == "auto"
        return f"The model looks at scale {model.spec.scale}." if model and auto else ""


class LayersPanel(Panel):
    """A custom architecture."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "architecture")
        self._at = 0
        inner = unless(
            lambda: 0 < self._at < len(self._plans) - 1, "The first and last layers stay."
        )
        self.append(
            row(
                self.choice(
                    "layer",
                    "The layer to edit. The first holds the prototypes.",
                    self._layers,
                    partial(setattr, self, "_at"),
                ),
                self.button("Add", "Add a layer before the output.", self._add),
                self.button(
                    "Remove", "Remove this layer.", partial(self._replace, weights={}), inner
                ),
            )
        )
        labels = labels_for(LayerPlan, {"width": "Neurons"}, ())
        self.append(
            self.form(
                self._plan,
                lambda **new: self._replace(self._plans[self._at].changed(**new)),
                labels,
            )
        )

    @property
    def _plans(self) -> list[LayerPlan]:
        return list(self.state.annotations.project.settings.layers or STARTING_LAYERS)

    def _layers(self) -> tuple[Any, int]:
        self._at = min(self._at, len(self._plans) - 1)
        return [(f"layer {k + 1}", k) for k in range(len(self._plans))], self._at

    def _plan(self) -> LayerPlan:
        return self._plans[min(self._at, len(self._plans) - 1)]

    def _replace(self, *plans: LayerPlan, **more: Any) -> None:
        layers = [*self._plans[: self._at], *plans, *self._plans[self._at + 1 :]]
        self.state.annotations.change_settings(layers=layers, **more)

    def _add(self) -> None:
        self._at = len(self._plans) - 1
        self._replace(LayerPlan(trained=True), self._plans[-1], weights={})


class WeightsPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "weights")
        self._number, self._shown, self._editor = 2, object(), widgets.TextEdit(name="editor")
        self._editor.native.setFixedHeight(80)
        self._editor.native.setAcceptRichText(False)
        prepare(self._editor, "One line for each neuron, with one number for each of its inputs.")
        why_not, typed = (
            self._why_not,
            unless(lambda: self._settings.weights, "No weights were typed in."),
        )
        self.add(
            row(
                "Weights of",
                self.choice(
                    "weights_layer",
                    "The layer to show.",
                    self._layers,
                    partial(setattr, self, "_number"),
                    why_not,
                ),
            ),
            self._editor,
            row(
                self.button("Use", "Use these weights, and train nothing.", self._use, why_not),
                self.button(
                    "Train from",
                    "Start training from these weights.",
                    lambda: self._train_from(self._typed(self._settings.weights)),
                    why_not,
                ),
                self.button(
                    "Forget",
                    "Go back to the network's own weights.",
                    partial(self._train_from, {}),
                    typed,
                ),
            ),
        )

    @property
    def _settings(self) -> Settings:
        return self.state.annotations.project.settings

    def _why_not(self) -> str:
        auto = "'auto' sets its own weights: choose another network."
        return auto if self._settings.preset == "auto" else self.state.why_no_model()

    def _layers(self) -> tuple[Any, int]:
        model = None if self._why_not() else self.state.training.model
        weights = model.weights if model else []
        self._number = min(self._number, len(weights) or 2)
        if self._shown != (model, self._number):
            self._shown = model, self._number
            rows: Any = weights[self._number - 1] if model else []
            self._editor.value = "\n".join("  ".join(f"{w:.4g}" for w in line) for line in rows)
        return [(f"layer {k}", k) for k in range(1, len(weights) + 1)], self._number

    def _typed(self, others: Any) -> dict[int, Any]:
        lines = filter(str.strip, self._editor.value.replace("−", "-").splitlines())
        try:  # a comma with no space after it may be a decimal one, so it is not guessed at
            rows = [list(map(float, re.split(r"[,;]?\s+|;", line.strip()))) for line in lines]
        except ValueError:
            raise MmnnError(
                "Weights must be numbers with spaces between them, such as 0.5 -1."
            ) from None
        return {**others, self._number: rows}

    def _use(self) -> None:
        """The other layers keep their trained weights."""
        model: Any = self.state.training.model
        others = {k: w.tolist() for k, w in enumerate(model.weights[1:], 2)}
        self.state.annotations.change_settings(weights=self._typed(others), optimiser="none")

    def _train_from(self, weights: dict[int, Any]) -> None:
        optimiser = self._settings.optimiser.replace("none", "backpropagation")
        self.state.annotations.change_settings(weights=weights, optimiser=optimiser)
