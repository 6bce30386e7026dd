"""napari with a worked sample."""

import napari

from napari_mmnn._gui.contributions import PLUGIN


def run() -> None:
    viewer = napari.Viewer()
    viewer.open_sample(PLUGIN, "immunohistochemistry")
    _, dock = viewer.window.add_plugin_dock_widget(PLUGIN)
    dock.plugin.pointer.use("prototype")
    napari.run()
