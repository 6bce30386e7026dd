"""Regenerates the screenshots in docs/images from the bundled samples.

It needs a display; on a server: xvfb-run -s "-screen 0 1366x768x24" python scripts/screenshots.py
"""

import os
import tempfile
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtTest import QTest
from scipy import ndimage as ndi
from skimage.color import rgb2hed

from napari_mmnn._gui.panels.controls import Fold

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def main() -> None:
    viewer = napari.Viewer()
    viewer.window.set_geometry(0, 0, 1366, 768)
    dock = viewer.window.add_plugin_dock_widget("napari-mmnn")[1]
    state = dock.state

    def settle() -> None:
        QTest.qWait(300)
        while not dock.controller.idle or state.warming.job:
            QTest.qWait(100)
        QTest.qWait(300)

    def shoot(name: str) -> None:
        settle()
        pixels = viewer.screenshot(canvas_only=False, flash=False)
        Image.fromarray(pixels[..., :3]).save(IMAGES / f"{name}.jpg", quality=85)

    def press(page: int, *names: str) -> None:
        dock.tabs.setCurrentIndex(page)
        for name in names:
            settle()
            dock[name].native.click()
        settle()

    def open_sample(key: str) -> None:
        viewer.layers.clear()
        viewer.open_sample("napari-mmnn", key)
        press(0, "prototype")

    open_sample("nuclei")
    press(1, "count_objects")
    shoot("objects")
    press(1, "count_check")
    # The marks are simulated, from the model's own objects.
    marking = state.count_check.session.marking
    counted = state.counting.value
    touching = counted.table.index.isin(counted.objects.ids_in(marking.picture.frame.box).ravel())
    for y, x in counted.table[["y (px)", "x (px)"]][touching].to_numpy():
        marking.click(y, x)
    dock.refresh()
    shoot("count-check")
    state.count_check.finish()

    open_sample("immunohistochemistry")
    shoot("click")
    press(2, "draw_a_region")
    viewer.layers["regions"].add_polygons([[30, 30], [20, 300], [250, 290], [290, 40]])
    press(2, "measure", "spot_check")
    # The answers are simulated, from the stain's density.
    stained = ndi.gaussian_filter(rgb2hed(viewer.layers[0].data)[..., 2], 2) > 0.06
    while state.check.asking:
        state.check.answer(int(stained[state.check.checker.question.point]))
    shoot("area")

    open_sample("beans_and_washers")
    state.annotations.change_settings(preset="four-layer")
    press(5, "all_neurons")
    viewer.cursor.position = (80, 80)
    shoot("neurons")
    press(5, "clear_layers")
    state.annotations.change_settings(preset="three-layer", optimiser="finite-differences")
    viewer.theme = "light"
    [fold for fold in dock.inspect if isinstance(fold, Fold)][-1].set_open(True)
    dock.refresh()
    press(5, "map")
    dock.tabs.currentWidget().ensureWidgetVisible(dock.back_to_trained.native)
    shoot("landscape")
    viewer.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["MMNN_RECOVERY_DIR"]:
        main()
