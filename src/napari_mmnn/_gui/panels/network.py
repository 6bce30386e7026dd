"""A network of the user's own: its layers, and weights that are typed in."""

import re
from functools import partial
from typing import Any

from magicgui import widgets

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import prepare, row
from napari_mmnn._gui.panels.fields import labels_for
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.state.annotations import STARTING_LAYERS
from napari_mmnn._training.settings import LayerPlan, Settings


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
        self._number = 2
        self._shown = object()
        self._editor = widgets.TextEdit(name="editor")
        self._editor.native.setFixedHeight(80)
        self._editor.native.setAcceptRichText(False)
        prepare(self._editor, "One line for each neuron, with one number for each of its inputs.")
        why_not = self._why_not
        typed = unless(lambda: self._settings.weights, "No weights were typed in.")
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
