"""napari with a worked sample."""

import napari

from napari_mmnn._gui.contributions import DOCK, PLUGIN


def run() -> None:
    viewer = napari.Viewer()
    viewer.open_sample(PLUGIN, "immunohistochemistry")
    viewer.window.add_plugin_dock_widget(PLUGIN, DOCK)[1].state.view.choose_tool("prototype")
    napari.run()
