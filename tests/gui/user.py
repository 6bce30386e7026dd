"""Drives a viewer and its dock with Qt's mouse and key events."""

import numpy as np
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from scenes import spots

from napari_mmnn._gui.widgets.dock import Dock

LEFT = Qt.MouseButton.LeftButton


class User:
    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot, self.dock = viewer, qtbot, None
        self.canvas = viewer.window._qt_viewer.canvas

    def open_dock(self):
        self.dock = Dock(self.viewer)
        self.viewer.window.add_dock_widget(self.dock, name="mmnn")
        self.plugin, self.session = self.dock.plugin, self.dock.plugin.session
        self.wait()
        return self.dock

    def close_dock(self):
        if self.dock is not None and self.dock.parent() is not None:
            self.viewer.window.remove_dock_widget(self.dock)
            self.dock.deleteLater()
        self.dock = None

    def start_afresh(self):
        self.close_dock()
        self.viewer.layers.clear()
        return self.open_dock()

    def start(self, image=None, **options):
        """The spots, with one click on a spot and one on the background."""
        self.image = self.viewer.add_image(spots()[0] if image is None else image, **options)
        self.open_dock()
        self.mark("prototype", 20, 20)
        self.mark("counter-prototype", 50, 12)
        return self.image

    def wait(self):
        self.qtbot.waitUntil(lambda: self.plugin.idle, timeout=120_000)

    def tab(self, name):
        page = getattr(self.dock, name)
        self.dock.tabs.setCurrentWidget(page.parent().parent())
        self.wait()
        return page

    def press(self, button):
        assert button.isEnabled(), button.toolTip()
        button.click()
        self.wait()

    def choose(self, box, value):
        box.setCurrentIndex(box.values.index(value))
        box.activated.emit(box.currentIndex())
        self.wait()

    def key(self, key, modifier=Qt.KeyboardModifier.NoModifier):
        QTest.keyClick(self.canvas.native, key, modifier)
        self.wait()

    def on_screen(self, pixel):
        """Where a pixel of the image is in the canvas."""
        lacking = self.image.ndim - len(pixel)
        here = self.image.world_to_data(self.viewer.dims.point)
        world = self.image.data_to_world([*here[:lacking], *pixel])
        offset = self.viewer.dims.ndim - len(world)
        shown = [world[axis - offset] for axis in self.viewer.dims.displayed]
        camera = self.viewer.scene.camera
        size = np.array([self.canvas.native.height(), self.canvas.native.width()])
        y, x = (np.array(shown) - camera.center[-2:]) * camera.zoom + size / 2
        return QPoint(round(x), round(y))

    def click(self, *pixel):
        self.qtbot.wait(5)
        QTest.mouseClick(self.canvas.native, LEFT, pos=self.on_screen(pixel))
        self.wait()

    def mark(self, tool, *pixel):
        page = self.tab("train" if tool.startswith("paint") else "click")
        self.press(page.tools.buttons[tool])
        self.viewer.fit_to_view()
        self.click(*pixel)

    def click_plot(self, canvas, axes, place):
        x, y = axes.transData.transform(place) / canvas.device_pixel_ratio
        QTest.mouseClick(canvas, LEFT, pos=QPoint(round(x), canvas.height() - round(y)))
        self.wait()

    @property
    def labels(self):
        return self.plugin.overlays.layers["segmentation"].data

    @property
    def message(self):
        return self.dock.status.message.text()

    @property
    def names(self):
        return [layer.name for layer in self.viewer.layers]
