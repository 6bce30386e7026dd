"""The gold standard, the training on it, and how well it does."""

from functools import partial

from qtpy.QtGui import QFontDatabase

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.outputs.layer_data import COUNTER_COLOUR
from napari_mmnn._gui.panels.click import ClassPanel, undo_buttons
from napari_mmnn._gui.panels.controls import Fold, row
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.panels.parameters import OPTIMISER, settings_form
from napari_mmnn._gui.panels.plot import Plot
from napari_mmnn._gui.state.maps import ERROR_MAP
from napari_mmnn._inspection.charts import draw_curves
from napari_mmnn._training.metrics import METRIC_NAMES

_UNPAINTED = [("unknown (a few strokes)", "unknown"), ("background (finished)", "background")]
_LEGEND = "Orange is a false object, magenta a missed one, and dark blue the wrong class."


class TrainingPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "training")
        state = self.state
        annotations = self.state.annotations
        self._curve = Plot(state, "curve", 150)
        scores = self.text("scores", self._scores)
        family = QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont).family()
        scores.native.setStyleSheet(f"font-family: '{family}', monospace")
        unpainted = self.choice(
            "unpainted",
            "With 'unknown', mark some background too. With 'background', paint every object.",
            lambda: (_UNPAINTED, annotations.project.unpainted),
            lambda value: annotations.change(unpainted=value),
            unless(
                lambda: not annotations.image or annotations.image.strokes is None,
                "On a very large image, unpainted pixels are always unknown.",
            ),
        )
        optimiser = {name: name.replace("_", " ").capitalize() for name in OPTIMISER.split()}
        self.add(
            self.part(ClassPanel),
            row(
                self.tool(
                    "paint",
                    "Paint the class",
                    "Paint the chosen class into the gold standard.",
                    colour=lambda: annotations.style(annotations.active_class).colour,
                ),
                self.tool(
                    "paint background",
                    "Paint background",
                    "Paint background into the gold standard.",
                    colour=lambda: COUNTER_COLOUR,
                ),
            ),
            row("Unpainted is", unpainted),
            row(
                *undo_buttons(self),
                self.button(
                    "Train",
                    "Train now.",
                    state.training.fit,
                    unless(annotations.feeding, "Click or paint first."),
                ),
            ),
            self._curve,
            row(
                self.button(
                    "Score",
                    "Compare with the gold standard, also on parts held back from training.",
                    state.inspection.score,
                    self._why_no_score,
                ),
                self.shows(
                    ERROR_MAP,
                    "Error map",
                    "Colour where the result differs from the gold standard.",
                    self._why_no_score,
                ),
                self.button(
                    "Save curve",
                    "As PNG or SVG.",
                    self._curve.save,
                    unless(lambda: state.training.curves, "This model was not trained in steps."),
                ),
            ),
            self.text("legend", lambda: _LEGEND if state.display.is_on(ERROR_MAP) else ""),
            scores,
            Fold("Optimiser", settings_form(self, {"gold_ids": "Painted ids are"} | optimiser)),
        )
        self.on_refresh(self._show_curve)

    def _show_curve(self) -> None:
        curves = [list(run) for run in self.state.training.curves if run]
        self._curve.show_plot((curves,), partial(draw_curves, runs=curves) if curves else None)

    def _why_no_score(self) -> str:
        painted = ERROR_MAP in self.state.display.maps
        return self.state.why_no_model() or ("" if painted else "Paint a gold standard first.")

    def _scores(self) -> str:
        if self.state.inspection.scores.value is None:
            return ""
        seen, held = self.state.inspection.scores.value
        if seen is None:
            return "Scores need two painted classes: paint some background too."
        first = "painted" if self.state.training.origin == "opened" else "training"
        lines = [f"{'% on pixels':17}{first:>9}{'held back':>10}"]
        for key, name in METRIC_NAMES.items():
            lines.append(
                f"{name:17}{100 * seen[key]:9.1f}{f'{100 * held[key]:.1f}' if held else '–':>10}"
            )
        if not held and self.state.training.as_fitted:
            lines.append("Paint each class in more places to get a held-back score.")
        return "\n".join(lines)
