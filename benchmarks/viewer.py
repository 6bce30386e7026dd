"""From a click or a stroke to new label data in a real napari window, on 1 Mpx RGB with 10 points.

It needs a display; on a server, run it under xvfb-run.
"""

import os
import tempfile
import time
from collections.abc import Callable
from functools import partial

import napari
import numpy as np
import scoreboard
from common import arguments, megapixel, print_table, timed
from qtpy.QtCore import QEventLoop, QPoint, Qt, QTimer
from qtpy.QtTest import QTest

LEFT = Qt.MouseButton.LeftButton
HELD, RESTED = 80, 110  # milliseconds; a stroke's last step waits 40 more


def spin(milliseconds: int) -> None:
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def main(image: np.ndarray, mask: np.ndarray) -> None:
    points, classes = scoreboard.random_clicks(mask, 5, "speed")
    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)  # napari would take the size that it last had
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
    viewer.fit_to_view()
    ticks, landed, drawn = [], [], []
    viewer.layers["segmentation"].events.data.connect(lambda _: landed.append(time.perf_counter()))
    canvas.frameSwapped.connect(lambda: landed and drawn.append(time.perf_counter()))
    clock = QTimer()
    clock.timeout.connect(lambda: ticks.append(time.perf_counter()))
    clock.start(2)

    def click(at: QPoint) -> None:
        ticks[:] = [time.perf_counter()]
        QTest.mouseClick(canvas, LEFT, pos=at)

    def release(at: QPoint) -> None:
        ticks[:] = [time.perf_counter()]
        QTest.mouseRelease(canvas, LEFT, pos=at)

    def held_click(at: QPoint) -> None:
        QTest.mousePress(canvas, LEFT, pos=at)
        spin(HELD)
        release(at)

    def stroke(at: QPoint, rest: int = 0) -> None:
        QTest.mousePress(canvas, LEFT, pos=at)
        for step in range(1, 6):
            QTest.mouseMove(canvas, at + QPoint(0, 8 * step))
            spin(40)
        spin(rest)
        release(at + QPoint(0, 40))

    def measure(act: Callable[[QPoint], None], step: int) -> tuple[float, float, float]:
        """Seconds until the labels, until they are drawn, and the GUI thread's longest stall."""
        settle()
        before = state.annotations.image.annotations_key
        landed.clear()
        drawn.clear()
        act(canvas.rect().center() + QPoint(9 * step, 0))
        spin(900)
        assert state.annotations.image.annotations_key != before
        assert landed or not state.training.live
        delays = [times[0] - ticks[0] if times else np.nan for times in (landed, drawn)]
        stall = np.diff(ticks).max()
        dock.controller.attempt(state.annotations.undo)
        return *delays, stall

    found = {}
    for name, tool, act in (
        ("a click of no duration, from its press", "prototype", click),
        (f"a click held for {HELD} ms, from its release", "prototype", held_click),
        ("a stroke, from its release", "paint", stroke),
        (f"the same after a rest of {40 + RESTED} ms", "paint", partial(stroke, rest=RESTED)),
    ):
        state.view.choose_tool(tool)
        found[name] = np.array([measure(act, step) for step in range(11)])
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
    rows = []
    for name, runs in found.items():
        data, screen, _ = np.median(runs, axis=0)
        times = (f"{1000 * seconds:.0f} ms" for seconds in (data, screen, runs[:, 2].max()))
        rows.append([name, *times, f"{refit / data:.0f}"])
    print_table(["Medians of 11", "To the labels", "To the screen", "Longest stall", "Ratio"], rows)
    print(f"\nThe forest's refit: {refit:.2f} s. Longest stall with Live off: {idle_stall:.3f} s.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["MMNN_RECOVERY_DIR"]:
        main(*megapixel(arguments(__doc__).parse_args().data))
