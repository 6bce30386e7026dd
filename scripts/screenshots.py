"""Regenerates the screenshots in docs/images from the bundled samples.

It needs a display; on a server: xvfb-run -s "-screen 0 1366x768x24" python scripts/screenshots.py
"""

import os
import tempfile
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtTest import QTest

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def main() -> None:
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1366, 768)
    dock = viewer.window.add_plugin_dock_widget("napari-mmnn")[1]
    plugin = dock.plugin

    def settle() -> None:
        QTest.qWait(300)
        while not plugin.idle or plugin.warming.job:
            QTest.qWait(100)
        QTest.qWait(300)

    def shoot(name: str) -> None:
        settle()
        pixels = viewer.screenshot(canvas_only=False, flash=False)
        Image.fromarray(pixels[..., :3]).save(IMAGES / f"{name}.jpg", quality=88)

    def open_sample(key: str) -> None:
        viewer.layers.clear()
        viewer.open_sample("napari-mmnn", key)
        settle()
        plugin.pointer.use("prototype")
        viewer.fit_to_view()

    open_sample("immunohistochemistry")
    shoot("click")
    open_sample("beans_and_washers")
    dock.tabs.setCurrentIndex(3)
    settle()
    dock.objects.count.click()
    shoot("objects")
    dock.tabs.setCurrentIndex(1)
    plugin.session.change_settings(preset="four-layer")
    settle()
    dock.train.score.click()
    dock.train.errors.click()
    shoot("train")
    dock.train.errors.click()
    dock.tabs.setCurrentIndex(2)
    settle()
    dock.inspect.all.click()
    viewer.cursor.position = (80, 80)
    shoot("neurons")
    dock.inspect.clear.click()
    plugin.session.change_settings(preset="three-layer", optimiser="finite-differences")
    viewer.theme = "light"
    dock.inspect.folds[0].set_open(True)
    settle()
    dock.inspect.landscape.map.click()
    settle()
    dock.tabs.currentWidget().ensureWidgetVisible(dock.inspect.landscape.back)
    shoot("landscape")
    viewer.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["MMNN_RECOVERY_DIR"]:
        main()
