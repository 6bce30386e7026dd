"""Which image, which of its channels, and what its axes are."""

from functools import partial

from napari.layers import Image as ImageLayer
from qtpy.QtWidgets import QMenu, QPushButton

from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.widgets.common import Panel, explain, require, row, text

_USUAL_AXES = {
    3: ("ZYX", "CYX", "TYX", "YXC"),
    4: ("ZCYX", "CZYX", "TZYX", "TCYX", "CTYX", "ZYXC", "TYXC"),
    5: ("TZCYX", "TCZYX", "CTZYX", "TZYXC"),
}


class ImagePanel(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self.image = self.combo(
            "The image to click on and segment. Clicks on other images keep counting.",
            self.bench.choose_image,
        )
        self.channels = QPushButton("Channels")
        explain(self.channels, "Use several layers of one shape as the channels of this image.")
        self.menu = QMenu(self.channels)
        self.menu.aboutToShow.connect(self._list_channels)
        self.channels.setMenu(self.menu)
        self.axes = self.combo(
            "T is time, Z depth and C channel, in the order of the layer's shape. "
            "Any other order can be typed.",
            self.bench.choose_axes,
        )
        self.axes.setEditable(True)
        self.axes.setInsertPolicy(self.axes.InsertPolicy.NoInsert)
        if field := self.axes.lineEdit():
            field.setPlaceholderText("choose")
            field.returnPressed.connect(
                lambda: self.attempt(lambda: self.bench.choose_axes(self.axes.currentText()))
            )
        self._axes_row = row(text("Axes", wrap=False), self.axes)
        self.add(text("Image", wrap=False), self.image, self.channels)
        self.add(self._axes_row)
        tip = "Untick it to start afresh on this image. The other images keep their clicks."
        self.pooled = self.check_box("", tip, self.bench.pool)
        self.add(self.pooled)

    def refresh(self) -> None:
        image = self.bench.active and self.bench.active.image
        extra = [layer for known in self.bench.images for layer in known.image.layers[1:]]
        layers = [layer for layer in self.bench.choices(ImageLayer) if layer not in extra]
        self.image.show_items([(layer.name, layer) for layer in layers], image and image.layer)
        require("" if layers else "Open an image first.", self.image)
        self.channels.setVisible(len(self._candidates()) > 1)
        self.channels.setText(
            f"{len(image.layers)} channels" if image and len(image.layers) > 1 else "Channels"
        )
        self.pooled.setVisible(self.bench.others > 0)
        self.pooled.setText(f"Also learn from {self.bench.others} other image(s)")
        self.pooled.setChecked(self.session.project.pooled)
        self._axes_row.setVisible(bool(image and image.layer.ndim > 2))
        if image and not self.axes.hasFocus():
            usual = [
                a
                for a in _USUAL_AXES.get(image.layer.ndim, ())
                if "C" not in a or not (image.layer.rgb or len(image.layers) > 1)
            ]
            choices = dict.fromkeys([*usual, *filter(None, [image.axes])])
            self.axes.show_items([(axes, axes) for axes in choices], image.axes)

    def _candidates(self) -> list[ImageLayer]:
        first = self.bench.active and self.bench.active.image.layer
        if not first or first.rgb:
            return []
        return [
            x
            for x in self.bench.choices(ImageLayer)
            if not x.rgb and x.data.shape == first.data.shape
        ]

    def _list_channels(self) -> None:
        self.menu.clear()
        for layer in self._candidates():
            if action := self.menu.addAction(layer.name.replace("&", "&&")):
                action.setCheckable(True)
                action.setChecked(
                    bool(self.bench.active and layer in self.bench.active.image.layers)
                )
                action.triggered.connect(
                    lambda *_, layer=layer: self.attempt(partial(self._toggle, layer))
                )

    def _toggle(self, layer: ImageLayer) -> None:
        if self.bench.active:
            held = self.bench.active.image.layers
            self.bench.choose_channels(
                [x for x in held if x is not layer] if layer in held else [*held, layer]
            )
