"""From a mouse click to new label data in a real napari window, on 1 Mpx RGB with 10 points.

It needs a display; on a server, run it under xvfb-run.
"""

import os
import tempfile
import time

import napari
import numpy as np
import scoreboard
from common import arguments, megapixel, print_table, timed
from qtpy.QtCore import QEventLoop, QPoint, Qt, QTimer
from qtpy.QtTest import QTest


def spin(milliseconds: int) -> None:
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def main(image: np.ndarray, mask: np.ndarray) -> None:
    points, classes = scoreboard.random_clicks(mask, 5, "speed")
    viewer = napari.Viewer()
    viewer.add_image(image)
    plugin = viewer.window.add_plugin_dock_widget("napari-mmnn")[1].plugin
    plugin.pointer.create_layers()
    viewer.layers["prototypes"].add(points[classes == 1])
    viewer.layers["counter-prototypes"].add(points[classes == 0])
    while not plugin.idle or plugin.warming.job:
        spin(100)
    plugin.pointer.use("prototype")
    canvas, layer = viewer.window._qt_viewer.canvas.native, viewer.layers["prototypes"]

    ticks, landed = [], []
    viewer.layers["segmentation"].events.data.connect(lambda _: landed.append(time.perf_counter()))
    clock = QTimer()
    clock.timeout.connect(lambda: ticks.append(time.perf_counter()))
    clock.start(2)

    def click(step: int) -> tuple[float, float]:
        """Seconds until the labels, and the longest that the GUI thread was busy."""
        spin(600)
        landed.clear()
        ticks[:] = [time.perf_counter()]
        QTest.mouseClick(
            canvas, Qt.MouseButton.LeftButton, pos=canvas.rect().center() + QPoint(9 * step, 0)
        )
        spin(900)
        assert len(layer.data) == 6
        result = (landed[0] if landed else np.nan) - ticks[0], np.diff(ticks).max()
        layer.data = layer.data[:-1]
        return result

    delays, stalls = np.transpose([click(step) for step in range(11)])
    plugin.session.set_live(False)
    idle_stalls = [click(step)[1] for step in range(5)]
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
        "click to label data, median of 11": np.median(delays),
        "the slowest of them": delays.max(),
        "the forest's refit and predict": refit,
        "longest stall of the GUI thread": stalls.max(),
        "the same with Live off": max(idle_stalls),
    }
    print_table(
        ["In the viewer", "Time"], ([name, f"{1000 * s:.0f} ms"] for name, s in rows.items())
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["MMNN_RECOVERY_DIR"]:
        main(*megapixel(arguments(__doc__).parse_args().data))
