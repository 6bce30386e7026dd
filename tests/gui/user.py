"""Drives a viewer and its docks with Qt's mouse and key events."""

import itertools
import time

import numpy as np
from napari.layers import Layer
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from scenes import spots

from napari_mmnn._gui.panels.docks import SegmentDock

LEFT = Qt.MouseButton.LeftButton
QUICK_POLLS = 20
MOST_IDLE_POLLS = 3000
MOST_CPU_SECONDS = 600


def wait_until(qtbot, condition, progress=lambda: None):
    """Wait for as long as the work goes on, however busy the machine is.

    Work goes on while `progress()` changes or a background thread computes. The test fails when
    neither has happened for many polls in a row, or when the work never ends.
    """
    started = time.process_time()
    idle_polls = 0
    last = None
    for polls in itertools.count():
        if condition():
            return
        background_seconds = time.process_time() - time.thread_time()
        now = progress(), round(background_seconds, 1)
        idle_polls = idle_polls + 1 if now == last else 0
        last = now
        assert idle_polls < MOST_IDLE_POLLS, "Nothing is working towards what the test waits for."
        assert time.process_time() - started < MOST_CPU_SECONDS, "The work does not end."
        qtbot.wait(1 if polls < QUICK_POLLS else 10)


class User:
    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot, self.dock, self.docks = viewer, qtbot, None, []
        self.canvas = viewer.window._qt_viewer.canvas.native

    def open_dock(self, kind=SegmentDock):
        dock = kind(self.viewer)
        self.viewer.window.add_dock_widget(dock, name=kind.__name__)
        self.take(dock)
        return dock

    def take(self, dock):
        self.docks.append(dock)
        self.dock = dock if isinstance(dock, SegmentDock) else self.dock
        self.controller, self.state = dock.controller, dock.state
        self.wait()

    def close_docks(self):
        while self.docks:
            dock = self.docks.pop()
            if dock.native.parent() is not None:
                self.viewer.window.remove_dock_widget(dock.native)
                dock.native.deleteLater()
        self.dock = None

    def start_afresh(self):
        self.viewer.layers.clear()
        self.controller.attempt(self.state.files.new_project)
        self.wait()

    def reopen(self, path):
        """Save the project, drop all, and open it again."""
        self.do(self.state.files.save_project, path)
        self.start_afresh()
        self.do(self.state.files.open, path)
        self.image = self.viewer.layers[0]

    def start(self, image=None, **options):
        """The spots, with one click on a spot and one on the background."""
        self.image = self.viewer.add_image(spots()[0] if image is None else image, **options)
        if self.dock is None:
            self.open_dock()
        self.mark("prototype", 20, 20)
        self.mark("counter-prototype", 50, 12)
        return self.image

    def add(self, layers):
        added = [self.viewer.add_layer(Layer.create(*layer)) for layer in layers]
        self.image = next((x for x in added if x._type_string == "image"), None)

    def wait(self):
        """Until nothing is left to do. The pauses that spare a user's cores are cut short."""
        controller = self.controller

        def is_idle():
            if not (controller._pending or self.state.working or controller._mouse.down):
                for timer in (controller._later, controller._refresh):
                    if timer.isActive():
                        timer.start(0)
                        break
            return controller.idle

        self.until(is_idle)

    def until(self, condition):
        def progress():
            job = self.state.running and self.state.running.job
            return job and (job, job.fraction)

        wait_until(self.qtbot, condition, progress)

    def do(self, action, *arguments, **options):
        """As from napari's console."""
        self.controller.sync()
        result = action(*arguments, **options)
        self.controller.schedule()
        self.wait()
        return result

    def tab(self, title):
        tabs = self.dock.tabs
        tabs.setCurrentIndex([tabs.tabText(k) for k in range(tabs.count())].index(title))
        self.wait()
        return self.dock[1 + tabs.currentIndex()]

    def press(self, button):
        assert button.enabled, button.tooltip
        button.native.click()
        self.wait()

    def set(self, control, value):
        assert control.enabled, control.tooltip
        control.value = value
        self.wait()

    def choose(self, box, text):
        self.set(box, box.get_choice(text))
        assert box.current_choice == text

    def use_layer(self, role, layer):
        self.do(self.state.assign_layer, role, str(layer.unique_id))

    def show_image(self, layer):
        self.wait()
        self.do(self.state.layers.choose_image, str(layer.unique_id))
        self.image = layer

    def key(self, key, modifier=Qt.KeyboardModifier.NoModifier):
        QTest.keyClick(self.canvas, key, modifier)
        self.wait()

    def on_screen(self, pixel):
        """Where a pixel of the image is in the canvas."""
        lacking = self.image.ndim - len(pixel)
        here = self.image.world_to_data(self.viewer.dims.point)
        world = self.image.data_to_world([*here[:lacking], *pixel])
        offset = self.viewer.dims.ndim - len(world)
        shown = [world[axis - offset] for axis in self.viewer.dims.displayed]
        camera = self.viewer.scene.camera
        size = np.array([self.canvas.height(), self.canvas.width()])
        y, x = (np.array(shown) - camera.center[-2:]) * camera.zoom + size / 2
        return QPoint(round(x), round(y))

    def click(self, *pixel):
        self.qtbot.wait(5)
        QTest.mouseClick(self.canvas, LEFT, pos=self.on_screen(pixel))
        self.wait()

    def drag(self, *pixels, midway=lambda: None):
        self.qtbot.wait(5)
        QTest.mousePress(self.canvas, LEFT, pos=self.on_screen(pixels[0]))
        for index, pixel in enumerate(pixels[1:]):
            QTest.mouseMove(self.canvas, self.on_screen(pixel))
            self.qtbot.wait(30)
            if not index:
                midway()
        QTest.mouseRelease(self.canvas, LEFT, pos=self.on_screen(pixels[-1]))
        self.wait()

    def mark(self, tool, *pixel):
        page = self.tab("Train" if tool.startswith("paint") else "Click")
        name = {"paint": "paint_the_class"}.get(tool, tool.replace("-", "_").replace(" ", "_"))
        self.press(page[name])
        self.viewer.fit_to_view()
        self.click(*pixel)

    def click_plot(self, canvas, axes, place):
        x, y = axes.transData.transform(place) / canvas.device_pixel_ratio
        QTest.mouseClick(canvas, LEFT, pos=QPoint(round(x), canvas.height() - round(y)))
        self.wait()

    @property
    def model(self):
        return self.state.training.model

    @property
    def labels(self):
        return self.controller.pictures.layers["segmentation"].data

    @property
    def message(self):
        return self.docks[0].message.value

    @property
    def names(self):
        return [layer.name for layer in self.viewer.layers]


def duplicate(layer):
    data, state, kind = layer.as_layer_data_tuple()
    data = [np.copy(shape) for shape in data] if kind == "shapes" else np.copy(data)
    return Layer.create(data, state | {"metadata": dict(state["metadata"])}, kind)
