"""The first tab: pick an image, click, see the result."""

from functools import partial

from napari.layers import Labels, Points

from napari_mmnn._gui.binding.annotated import ROLES
from napari_mmnn._gui.binding.keys import KEYS
from napari_mmnn._gui.binding.maps import SEGMENTATION, UNCERTAINTY
from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.widgets.click_list import ClickList
from napari_mmnn._gui.widgets.common import Fold, Panel, require, row, set_checked, text
from napari_mmnn._gui.widgets.form import Form
from napari_mmnn._gui.widgets.image_panel import ImagePanel
from napari_mmnn._gui.widgets.threshold import ThresholdPanel
from napari_mmnn._gui.widgets.tools import ClassPanel, ToolButtons
from napari_mmnn._training.settings import Settings


class ClickTab(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        overlays = plugin.overlays
        self.images, self.classes = ImagePanel(plugin), ClassPanel(plugin)
        self.tools = ToolButtons(plugin, "prototype", "counter-prototype")
        self.undo = self.button(
            "Undo",
            f"Undo a change to the points ({KEYS['undo']}).",
            partial(plugin.step_history, -1),
        )
        self.redo = self.button(
            "Redo", f"Redo it ({KEYS['redo']}).", partial(plugin.step_history, 1)
        )
        self.live = self.check_box(
            "Live", "Update the result after every change.", self.session.set_live
        )
        self.segment = self.button("Segment", "Train and segment now.", self.session.fit)
        self.result = self.check_box(
            "Result", f"Show the segmentation ({KEYS['overlay']}).", lambda _: overlays.toggle()
        )
        self.unsure = self.check_box(
            "Uncertainty",
            "Show in yellow where two classes nearly tie.",
            partial(overlays.show, UNCERTAINTY),
        )
        self.next = self.button(
            "Where should I click next?",
            f"Go to the place where the model is least sure ({KEYS['next']}).",
            plugin.suggest_click,
        )
        self.threshold, self.clicks = ThresholdPanel(plugin), ClickList(plugin)
        self.own = {
            role: self.combo(
                f"The layer that holds this image's {role}.", partial(self.bench.choose_layer, role)
            )
            for role in ROLES
        }
        labels = {
            "slicewise": "Slice by slice, not 3D",
            "normalise": "Normalise each image's exposure",
        }
        self.options = Form(
            Settings, labels, lambda name, value: self.session.change_settings(**{name: value})
        )

        for panel in (self.images, self.classes, self.tools):
            self.add(panel)
        self.add(self.undo, self.redo, self.live, self.segment)
        self.add(text("Show", wrap=False), self.result, self.unsure)
        self.add(self.next)
        self.column.addWidget(self.clicks, 1)
        self.add(
            Fold(
                "Use my own layers",
                *(row(text(role.capitalize(), wrap=False), box) for role, box in self.own.items()),
            )
        )
        self.add(Fold("Advanced", self.threshold, self.options))

    def refresh(self) -> None:
        active, overlays, sheet = self.bench.active, self.plugin.overlays, self.bench.sheet
        require(
            "" if active and active.history.can_undo else "There is nothing to undo.", self.undo
        )
        require(
            "" if active and active.history.can_redo else "There is nothing to redo.", self.redo
        )
        require("" if self.session.project.annotated else "Click on an object first.", self.segment)
        require(self.why_no_model(), self.result, self.unsure, self.next)
        set_checked(self.live, self.session.live)
        layer = overlays.layers.get(SEGMENTATION)
        set_checked(self.result, bool(layer and layer.visible))
        set_checked(self.unsure, UNCERTAINTY in overlays.wanted)
        for role, box in self.own.items():
            layers = self.bench.choices(Labels if role == "gold standard" else Points)
            box.show_items(
                [("none", None), *((x.name, x) for x in layers)], active and active.layers.get(role)
            )
            require("" if active else "Choose an image first.", box)
        flat = "" if sheet and sheet.image.size("Z") > 1 else "This image has no Z axis."
        self.options.show_values(self.session.project.settings, {"slicewise": flat})
