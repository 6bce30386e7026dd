"""The slider that moves the threshold without retraining."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSlider
from scipy.special import expit

from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.widgets.common import Panel, explain, require, text
from napari_mmnn._model.spec import cut_of

_STEPS = 400
_WIDEST_LOGIT = 12.0


class ThresholdPanel(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(0, _STEPS)
        explain(
            self.slider,
            "T: what an output must pass to count as an object. It needs no retraining.",
        )
        self.slider.valueChanged.connect(self._move)
        self.value = text(wrap=False)
        self.value.setMinimumWidth(self.value.fontMetrics().horizontalAdvance("-0.0000"))
        self.reset = self.button(
            "Auto",
            "Go back to the threshold that was chosen for you.",
            lambda: self.session.change_settings(threshold=None),
        )
        self.add(text("Threshold", wrap=False), self.slider, self.value, self.reset)

    def refresh(self) -> None:
        model = self.session.model
        require(self.why_no_model(), self.slider)
        chosen = self.session.project.settings.threshold is not None
        require("" if chosen else "The threshold is already the automatic one.", self.reset)
        self.value.setText(f"{model.threshold:.3g}" if model else "")
        if model and not self.slider.isSliderDown():
            low, high = self._range()
            self.slider.blockSignals(True)
            self.slider.setValue(
                round(
                    _STEPS * (cut_of(model.spec.network[-1], model.threshold) - low) / (high - low)
                )
            )
            self.slider.blockSignals(False)

    def _range(self) -> tuple[float, float]:
        """On the scale of the evidence, where a steep sigmoid's tails are spread out."""
        model = self.session.model
        if model and model.spec.first_threshold is not None:
            return 0, 1
        low, high = self.plugin.insights.summary.evidence or (-1, 1)
        if model and model.spec.network[-1].activation == "sigmoid":
            low, high = max(min(low, 0), -_WIDEST_LOGIT), min(max(high, 0), _WIDEST_LOGIT)
        return (low, high) if high > low else (low - 1, high + 1)

    def _move(self, position: int) -> None:
        if model := self.session.model:
            low, high = self._range()
            cut = low + (high - low) * position / _STEPS
            sigmoid = model.spec.network[-1].activation == "sigmoid"
            self.session.change_settings(threshold=float(expit(cut)) if sigmoid else cut)
