"""The gold standard, the network, its training, and how well it does."""

from functools import partial
from typing import Any, get_args

from qtpy.QtGui import QFontDatabase

from napari_mmnn._gui.binding.maps import ERROR_MAP
from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.widgets.architecture import STARTING_LAYERS, ArchitecturePanel, WeightsPanel
from napari_mmnn._gui.widgets.canvas import Canvas
from napari_mmnn._gui.widgets.common import Fold, Panel, require, set_checked, text
from napari_mmnn._gui.widgets.form import Form
from napari_mmnn._gui.widgets.tools import ClassPanel, ToolButtons
from napari_mmnn._inspection.charts import draw_curves
from napari_mmnn._training.metrics import METRIC_NAMES
from napari_mmnn._training.settings import Preset, Settings, unused_settings

_NEURON_LABELS = {
    "features": "Features",
    "radius": "Radius r",
    "colour": "Colour space",
    "sort": "Sort the disc's values",
    "strictness": "Strictness D",
    "slope": "Slope a",
    "offset": "Offset b",
}
_TRAINING_LABELS = {
    "optimiser": "Optimiser",
    "objective": "Objective",
    "train_first_layer": "Train the first layer too",
    "starts": "Starts",
    "steps": "Steps",
    "rate": "Rate",
    "difference": "Difference",
    "tolerance": "Tolerance",
    "subsample": "Subsample",
    "gold_ids": "Painted ids are",
    "seed": "Seed",
}
_UNPAINTED = [("unknown (a few strokes)", "unknown"), ("background (finished)", "background")]


class TrainTab(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self.tools = ToolButtons(plugin, "paint", "paint background")
        self.unpainted = self.combo(
            "With 'unknown', paint some background too, or click on it. With "
            "'background', paint every object.",
            lambda value: self.session.update(unpainted=value),
        )
        self.preset = self.combo(
            Settings.model_fields["preset"].description or "", self._choose_preset
        )
        self.train = self.button("Train", "Train now.", self.session.fit)
        self.architecture, self.weights = ArchitecturePanel(plugin), WeightsPanel(plugin)
        self.forms = [
            Form(Settings, labels, self._edit) for labels in (_NEURON_LABELS, _TRAINING_LABELS)
        ]
        self.curve = Canvas(self, 150)
        self.save_curve = self.button(
            "Save curve", "Save the training curve as PNG or SVG.", self.curve.save
        )
        self.score = self.button(
            "Score",
            "Compare with the gold standard, also on regions held back from a second training.",
            plugin.insights.score,
        )
        self.errors = self.check_box(
            "Error map",
            "Colour the pixels where the result differs from the gold standard.",
            partial(plugin.overlays.show, ERROR_MAP),
        )
        self.legend = text(
            "Orange is a false object, magenta a missed one, and dark blue the wrong class."
        )
        self.scores = text()
        family = QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont).family()
        self.scores.setStyleSheet(f"font-family: '{family}', monospace")

        self.add(ClassPanel(plugin))
        self.add(self.tools)
        self.add(text("Unpainted is", wrap=False), self.unpainted)
        self.add(text("Network", wrap=False), self.preset, self.train)
        self.hue = text("Hue wraps at red: for red or pink images, choose Lab under Neurons.")
        self.add(self.hue)
        self.add(self.architecture)
        self.add(self.curve)
        self.add(self.score, self.errors, self.save_curve)
        self.add(self.legend)
        self.add(self.scores)
        for title, widget in zip(
            ("Neurons", "Optimiser", "Type in weights"), (*self.forms, self.weights), strict=True
        ):
            self.add(Fold(title, widget))
        self.column.addStretch()

    def refresh(self) -> None:
        project = self.session.project
        settings, curves = project.settings, [list(run) for run in self.session.curves if run]
        self.unpainted.show_items(_UNPAINTED, project.unpainted)
        self.preset.show_items(
            [(name, name) for name in (*get_args(Preset), "custom")], settings.preset
        )
        model = self.session.model
        self.hue.setVisible(bool(model and getattr(model.spec.features, "colour", "") == "hsv"))
        self.architecture.setVisible(settings.preset == "custom")
        for form in self.forms:
            form.show_values(settings, unused_settings(settings))
        require("" if project.annotated else "Click or paint first.", self.train)
        self.curve.show_plot((curves,), partial(draw_curves, runs=curves) if curves else None)
        require(
            "" if curves else "This model was not trained in steps: paint a gold standard.",
            self.save_curve,
        )
        unpainted = (
            ""
            if self.bench.sheet and self.bench.sheet.paint is not None
            else "Paint a gold standard first."
        )
        require(self.why_no_model() or unpainted, self.score, self.errors)
        set_checked(self.errors, ERROR_MAP in self.plugin.overlays.wanted)
        self.legend.setVisible(self.errors.isChecked())
        self.scores.setText(self._scores_text())
        self.scores.setVisible(bool(self.scores.text()))

    def _scores_text(self) -> str:
        if self.plugin.insights.scores is None:
            return ""
        seen, held = self.plugin.insights.scores
        if seen is None:
            return "Scores need two painted classes: paint some background too."
        first = "painted" if self.session.origin == "opened" else "training"
        lines = [f"{'% on pixels':17}{first:>9}{'held back':>10}"]
        for key, name in METRIC_NAMES.items():
            lines.append(
                f"{name:17}{100 * seen[key]:9.1f}"
                + (f"{100 * held[key]:10.1f}" if held else f"{'–':>10}")
            )
        if not held and self.session.origin == "fitted":
            lines.append("Paint each class in more places to get a held-back score.")
        return "\n".join(lines)

    def _choose_preset(self, preset: str) -> None:
        self.session.change_settings(
            preset=preset, layers=self.session.project.settings.layers or STARTING_LAYERS
        )

    def _edit(self, name: str, value: Any) -> None:
        self.session.change_settings(**{name: value})
