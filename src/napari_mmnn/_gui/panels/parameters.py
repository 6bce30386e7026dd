"""The network and its parameters: forms made from `Settings`."""

from napari_mmnn._features.networks import maps_class
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.controls import Column, Fold
from napari_mmnn._gui.panels.fields import labels_for
from napari_mmnn._gui.panels.network import LayersPanel, WeightsPanel
from napari_mmnn._gui.panels.panel import Panel
from napari_mmnn._gui.panels.pretrained import PretrainedPanel
from napari_mmnn._gui.panels.threshold import ThresholdPanel
from napari_mmnn._training.settings import Settings, unused_settings

_GENERAL = {
    "preset": "Network",
    "scale": "Scale",
    "local": "Give clicks more weight nearby",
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
            self.part(PretrainedPanel),
            settings_form(self, labels_for(Settings, _GENERAL, _ELSEWHERE)),
            self.check(
                "Features of my ONNX network",
                "Your own ONNX file, whose feature maps are more inputs to the neurons.",
                lambda: maps_class(annotations.project.settings.network),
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
