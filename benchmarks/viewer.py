"""From a click or a stroke to new label data in a real napari window, on 1 Mpx RGB with 10 points.

It needs a display; on a server, run it under xvfb-run.
"""

import os
import tempfile
import time
from collections.abc import Callable

import napari
import numpy as np
import scoreboard
from common import arguments, megapixel, print_table, timed
from qtpy.QtCore import QEventLoop, QPoint, Qt, QTimer
from qtpy.QtTest import QTest

LEFT = Qt.MouseButton.LeftButton


def spin(milliseconds: int) -> None:
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def main(image: np.ndarray, mask: np.ndarray) -> None:
    points, classes = scoreboard.random_clicks(mask, 5, "speed")
    viewer = napari.Viewer()
    viewer.add_image(image)
    viewer.add_points(points[classes == 1], name="prototypes")
    viewer.add_points(points[classes == 0], name="counter-prototypes")
    dock = viewer.window.add_plugin_dock_widget("napari-mmnn", "Segment from clicks")[1]
    state, canvas = dock.state, viewer.window._qt_viewer.canvas.native

    def settle() -> None:
        spin(600)
        while not dock.controller.idle or state.warming.job:
            spin(100)

    settle()
    ticks, landed, drawn = [], [], []
    viewer.layers["segmentation"].events.data.connect(lambda _: landed.append(time.perf_counter()))
    canvas.frameSwapped.connect(lambda: landed and drawn.append(time.perf_counter()))
    clock = QTimer()
    clock.timeout.connect(lambda: ticks.append(time.perf_counter()))
    clock.start(2)

    def click(at: QPoint) -> None:
        ticks[:] = [time.perf_counter()]
        QTest.mouseClick(canvas, LEFT, pos=at)

    def stroke(at: QPoint) -> None:
        QTest.mousePress(canvas, LEFT, pos=at)
        for step in range(1, 6):
            QTest.mouseMove(canvas, at + QPoint(0, 8 * step))
            spin(40)
        ticks[:] = [time.perf_counter()]
        QTest.mouseRelease(canvas, LEFT, pos=at + QPoint(0, 40))

    def measure(act: Callable[[QPoint], None], step: int) -> tuple[float, float, float]:
        """Seconds until the labels, until they are drawn, and the GUI thread's longest stall."""
        settle()
        before = state.annotations.image.annotations_key
        landed.clear()
        drawn.clear()
        act(canvas.rect().center() + QPoint(9 * step, 0))
        spin(900)
        assert state.annotations.image.annotations_key != before
        delays = [times[0] - ticks[0] if times else np.nan for times in (landed, drawn)]
        stall = np.diff(ticks).max()
        dock.controller.attempt(state.annotations.undo)
        return *delays, stall

    state.view.choose_tool("prototype")
    clicks = np.array([measure(click, step) for step in range(11)])
    state.view.choose_tool("paint")
    strokes = np.array([measure(stroke, step) for step in range(11)])
    state.view.choose_tool("prototype")
    state.training.set_live(False)
    idle_stall = max(measure(click, step)[2] for step in range(5))
    viewer.close()

    forest = scoreboard.Forest(scoreboard.skimage_features, jobs=-1)
    features = forest.prepare(image)
    refit = np.median(
        [
            timed(lambda: forest.predict(forest.fit_clicks(features, points, classes), features, 1))
            for _ in range(5)
        ]
    )
    rows = {
        "click to label data, median of 11": np.median(clicks[:, 0]),
        "click to the screen": np.median(clicks[:, 1]),
        "end of a stroke to label data": np.median(strokes[:, 0]),
        "end of a stroke to the screen": np.median(strokes[:, 1]),
        "the forest's refit and predict": refit,
        "longest stall of the GUI thread": clicks[:, 2].max(),
        "the same with Live off": idle_stall,
    }
    print_table(
        ["In the viewer", "Time", "Forest's, as a multiple"],
        ([name, f"{1000 * s:.0f} ms", f"{refit / s:.1f}"] for name, s in rows.items()),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["MMNN_RECOVERY_DIR"]:
        main(*megapixel(arguments(__doc__).parse_args().data))
