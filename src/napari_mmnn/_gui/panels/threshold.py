"""The slider of the output's threshold."""

from functools import partial

from magicgui import widgets
from scipy.special import expit

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import label, row, show_value
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._model.spec import cut_of

_STEPS = 400
_WIDEST_LOGIT = 12.0


class ThresholdPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        annotations = self.state.annotations
        self._slider = widgets.Slider(name="threshold", max=_STEPS, readout=False)
        tip = "T: the output that a pixel needs to be part of an object. No retraining."
        chosen = unless(
            lambda: annotations.project.settings.threshold is not None,
            "The threshold is already automatic.",
        )
        self._value = label(wrap=False)
        self.append(
            row(
                "Threshold",
                self.control(self._slider, tip, self._move, self.state.why_no_model),
                self._value,
                self.button(
                    "Auto",
                    "Go back to the automatic threshold.",
                    partial(annotations.change_settings, threshold=None),
                    chosen,
                ),
            )
        )
        self._range = 0.0, 1.0
        self.on_refresh(self._show)

    def _show(self) -> None:
        """On the scale of the evidence, where a steep sigmoid's tails are spread out."""
        model = self.state.training.model
        summary = self.state.inspection.summary.value
        show_value(self._value, f"{model.threshold:+.3f}" if model else "")
        if model and summary:
            last = model.spec.network[-1]
            (low, high) = summary.evidence
            if last.activation == "sigmoid":
                low = max(min(low, 0), -_WIDEST_LOGIT)
                high = min(max(high, 0), _WIDEST_LOGIT)
            low, high = (
                (0, 1) if model.spec.first_threshold is not None else (low, max(high, low + 1e-6))
            )
            self._range = (low, high)
            place = (cut_of(last, model.threshold) - low) / (high - low)
            show_value(self._slider, round(_STEPS * min(max(place, 0), 1)))

    def _move(self, position: int) -> None:
        if model := self.state.training.model:
            cut = self._range[0] + (self._range[1] - self._range[0]) * position / _STEPS
            sigmoid = model.spec.network[-1].activation == "sigmoid"
            self.state.annotations.change_settings(threshold=float(expit(cut)) if sigmoid else cut)
