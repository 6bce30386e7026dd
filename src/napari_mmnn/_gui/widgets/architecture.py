"""Editing a custom architecture, and typing in weights."""

import re
from functools import partial
from typing import Any

from qtpy.QtWidgets import QPlainTextEdit

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.widgets.common import Panel, explain, require, text
from napari_mmnn._gui.widgets.form import Form
from napari_mmnn._training.settings import LayerPlan

STARTING_LAYERS = (
    LayerPlan(strictness=5, trained=False),
    LayerPlan(width=3, trained=True),
    LayerPlan(trained=True),
)
_LABELS = {
    "width": "Neurons",
    "similarity": "Similarity",
    "strictness": "Strictness D",
    "activation": "Activation",
    "slope": "Slope a",
    "offset": "Offset b",
    "trained": "Trained",
}


class ArchitecturePanel(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self._at = 0
        self.layer = self.combo("The layer to edit. The first holds the prototypes.", self._choose)
        self.more = self.button("Add", "Add a layer before the output.", self._add)
        self.fewer = self.button("Remove", "Remove this layer.", self._remove)
        self.form = Form(LayerPlan, _LABELS, self._edit)
        self.add(self.layer, self.more, self.fewer)
        self.add(self.form)

    @property
    def _plans(self) -> list[LayerPlan]:
        return list(self.session.project.settings.layers or STARTING_LAYERS)

    def refresh(self) -> None:
        plans = self._plans
        self._at = min(self._at, len(plans) - 1)
        self.layer.show_items([(f"layer {k + 1}", k) for k in range(len(plans))], self._at)
        plan = plans[self._at]
        flat = "" if plan.activation == "sigmoid" else "Only a sigmoid has a slope."
        trained = self._at > 0 if plan.trained is None else plan.trained
        self.form.show_values(plan.changed(trained=trained), {"slope": flat})
        require(
            "" if 0 < self._at < len(plans) - 1 else "The first and last layers stay.", self.fewer
        )

    def _choose(self, index: int) -> None:
        self._at = index

    def _edit(self, name: str, value: Any) -> None:
        plans = self._plans
        plans[self._at] = plans[self._at].changed(**{name: value})
        self.session.change_settings(layers=plans)

    def _add(self) -> None:
        *hidden, output = self._plans
        self._at = len(hidden)
        self.session.change_settings(layers=[*hidden, LayerPlan(trained=True), output], weights={})

    def _remove(self) -> None:
        self.session.change_settings(
            layers=[p for k, p in enumerate(self._plans) if k != self._at], weights={}
        )


class WeightsPanel(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self._number = 2
        self._shown: object = None
        self.layer = self.combo("The layer whose weights are shown.", self._choose)
        self.editor = QPlainTextEdit()
        self.editor.setFixedHeight(80)
        explain(self.editor, "One line for each neuron, with one number for each of its inputs.")
        self.keep = self.button(
            "Use", "Use these weights, and train nothing.", partial(self._apply, train=False)
        )
        self.start = self.button(
            "Train from", "Start training from these weights.", partial(self._apply, train=True)
        )
        self.forget = self.button("Forget", "Go back to the preset's own weights.", self._forget)
        self.add(text("Weights of", wrap=False), self.layer)
        self.add(self.editor)
        self.add(self.keep, self.start, self.forget)

    def refresh(self) -> None:
        model, settings = self.session.model, self.session.project.settings
        reason = (
            "'auto' sets its own weights: choose another network."
            if settings.preset == "auto"
            else self.why_no_model()
        )
        require(reason, self.layer, self.editor, self.keep, self.start)
        require("" if settings.weights else "No weights have been typed in.", self.forget)
        if model:
            self._number = min(self._number, len(model.weights))
            self.layer.show_items(
                [(f"layer {k}", k) for k in range(1, len(model.weights) + 1)], self._number
            )
            if self._shown != (model, self._number):
                self._shown = model, self._number
                rows = model.weights[self._number - 1]
                self.editor.setPlainText(
                    "\n".join("  ".join(f"{w:.4g}" for w in row) for row in rows)
                )

    def _choose(self, number: int) -> None:
        self._number = number

    def _apply(self, train: bool) -> None:
        settings, model = self.session.project.settings, self.session.model
        # Used as they are, the other layers keep their trained weights too.
        others = (
            {k: w.tolist() for k, w in enumerate(model.weights[1:], 2)}
            if model and not train
            else settings.weights
        )
        rows = parse_weights(self.editor.toPlainText())
        optimiser = (
            "none"
            if not train
            else "backpropagation"
            if settings.optimiser == "none"
            else settings.optimiser
        )
        self.session.change_settings(weights={**others, self._number: rows}, optimiser=optimiser)

    def _forget(self) -> None:
        optimiser = self.session.project.settings.optimiser
        self.session.change_settings(
            weights={}, optimiser="backpropagation" if optimiser == "none" else optimiser
        )


def parse_weights(content: str) -> list[list[float]]:
    try:
        # A comma with no space after it may be a decimal one, so it is refused and not guessed at.
        lines = [
            re.split(r"[,;]?\s+|;", line.strip())
            for line in content.replace("−", "-").splitlines()
            if line.strip()
        ]
        return [[float(word) for word in words] for words in lines]
    except ValueError:
        raise MmnnError(
            "Weights must be numbers with spaces between them, such as 0.5 -1."
        ) from None
