"""napari with a worked sample."""

import napari
from qtpy.QtCore import QTimer

from napari_mmnn._gui.contributions import DOCK, PLUGIN


def run() -> None:
    viewer = napari.Viewer()
    viewer.open_sample(PLUGIN, "immunohistochemistry")
    _, dock = viewer.window.add_plugin_dock_widget(PLUGIN, DOCK)
    dock.plugin.pointer.use("prototype")
    QTimer.singleShot(300, viewer.fit_to_view)  # once the dock has taken its room
    napari.run()
