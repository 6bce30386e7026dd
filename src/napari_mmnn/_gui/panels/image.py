"""Which image, what its axes and channels are, and which other images feed the model."""

from typing import Any

from magicgui import widgets

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.controls import Column, Fold, Items, label, row
from napari_mmnn._gui.panels.fields import FieldWidget
from napari_mmnn._gui.panels.other_channels import OtherChannelsPanel
from napari_mmnn._gui.panels.panel import Panel, unless

_USUAL_AXES = {
    3: ("ZYX", "CYX", "TYX", "YXC"),
    4: ("ZCYX", "CZYX", "TZYX", "TCYX", "CTYX", "ZYXC", "TYXC"),
    5: ("TZCYX", "TCZYX", "CTZYX", "TZYXC"),
}
_OTHER = "other…"


class ImagePanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        layers = self.state.layers
        annotations = self.state.annotations
        image = self.choice(
            "image",
            "The image to click on and segment.",
            lambda: (
                [(x.name, x.id) for x in layers.images()],
                layers.group and layers.group.channels[0],
            ),
            layers.choose_image,
            unless(layers.images, "Open an image first."),
        )
        tip = "T is time, Z depth and C channel, in the order of the layer's shape."
        axes = self.choice("axes", tip, self._axes, self._choose_axes)
        feeding = self.ticks(
            "feeding", self._feeding, lambda id_, on: annotations.set_aside(id_, not on)
        )
        self.add(
            row("Image", image),
            self.part(OtherChannelsPanel),
            self.shown_if(lambda: self._axes()[0], row("Axes", axes)),
            self.shown_if(
                lambda: self._feeding()[0], Column(label("The model also learns from"), feeding)
            ),
        )

    def _axes(self) -> tuple[Items, str | None]:
        layers = self.state.layers
        annotated = self.state.annotations.image
        first = layers.group and layers.available[layers.group.channels[0]]
        if not (first and layers.group) or len(first.shape) < 3:
            return [], None
        split = first.rgb or len(layers.group.channels) > 1
        now = None
        if annotated:
            now = annotated.image.label_axes if split else annotated.image.axes
        usual = [
            axes for axes in _USUAL_AXES.get(len(first.shape), ()) if not (split and "C" in axes)
        ]
        return [(axes, axes) for axes in dict.fromkeys([*usual, now or _OTHER, _OTHER])], now

    def _choose_axes(self, axes: str) -> None:
        if axes == _OTHER:
            axes = dialogs.ask_for_text(self, "Axes, such as XYZ")
        if axes:
            self.state.layers.choose_axes(axes)

    def _feeding(self) -> tuple[Items, list[str]]:
        annotations = self.state.annotations
        others = {
            k: x
            for k, x in annotations.in_project().items()
            if x.annotated and x is not annotations.image
        }
        return [(x.name, k) for k, x in others.items()], annotations.feeding()


class ChannelPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        layers = self.state.layers
        used = self.ticks("segment_on", self._channels, self.state.use_channel)
        joined = self.ticks("channel_layers", self._layers, self._join)
        fold = Fold(
            "Channels",
            self.shown_if(
                lambda: self._channels()[0], Column(label("Segment on (all are measured)"), used)
            ),
            self.shown_if(lambda: self._layers()[0], Column(label("Layers of this image"), joined)),
        )
        self.append(
            self.shown_if(lambda: layers.group and (self._layers()[0] or self._channels()[0]), fold)
        )

    def _channels(self) -> tuple[Items, list[int]]:
        annotated = self.state.annotations.image
        count = annotated.image.channel_count if annotated else 0
        names = (annotated and annotated.image.channels) or [f"channel {c}" for c in range(count)]
        return [(name, c) for c, name in enumerate(names) if count > 1], self.state.used_channels()

    def _layers(self) -> tuple[Items, tuple[str, ...]]:
        layers = self.state.layers
        candidates = self.state.layers.possible_channels()
        return [
            (x.name, x.id) for x in candidates if len(candidates) > 1
        ], layers.group.channels if layers.group else ()

    def _join(self, layer: str, on: bool) -> None:
        held = [id_ for id_ in self._layers()[1] if id_ != layer]
        self.state.layers.choose_channels([*held, layer] if on else held)


class PixelSizePanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.append(
            row("Pixel (µm)", self._size("YX", "pixel_size"), self._size("Z", "slice_step"))
        )

    def _size(self, axes: str, name: str) -> Any:
        box = widgets.FloatSpinBox(name=name, max=1e6, step=0.00001)
        box.native.setSpecialValueText("unknown" if axes == "YX" else "Z unknown")
        box.native.setPrefix("" if axes == "YX" else "Z ")
        annotations = self.state.annotations
        tip = "Type it if the file does not say, or is wrong."

        def image() -> Any:
            return annotations.image and annotations.image.image

        self.on_refresh(
            lambda: FieldWidget(box, 0).show(
                image().spacing.get(axes[-1]) if image() and image().unit else 0
            )
        )
        self.control(
            box,
            tip,
            lambda size: self.state.layers.choose_spacing(axes, size),
            self.state.why_no_image,
        )
        return self.shown_if(lambda: axes == "YX" or (image() and image().size("Z") > 1), box)
