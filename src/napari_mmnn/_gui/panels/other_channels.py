"""The offer to open an image's other channels, shown only if they are in files beside it."""

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.panel import Panel
from napari_mmnn._gui.state import other_channels


class OtherChannelsPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._button = self.button(
            "Open its other channels",
            "Join the files that hold the channels of this image. Your clicks are kept.",
            lambda: controller.replace_layers(other_channels.open_all(self.state)),
        )
        self.append(self._button)
        self.on_refresh(self._show_offer)

    def _show_offer(self) -> None:
        offer = other_channels.offer(self.state)
        self.native.setHidden(offer is None)
        if offer:
            self._button.text = f"Open all {len(offer.channels)} channels of this image"
