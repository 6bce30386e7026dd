"""A matplotlib figure in napari's theme."""

from collections.abc import Callable
from typing import Any

from matplotlib import rc_context
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import QSizePolicy

from napari_mmnn._gui.widgets.common import Panel
from napari_mmnn._gui.widgets.dialogs import ask_to_save
from napari_mmnn._inspection.plot import save_figure


class Canvas(FigureCanvasQTAgg):
    def __init__(self, panel: Panel, height: int) -> None:
        super().__init__(Figure(layout="constrained"))
        self._panel = panel
        self._shown: tuple[object, ...] = ()
        self._draw: Callable[[Figure], Any] | None = None
        self.drawn: Any = None
        self.setFixedHeight(height)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)

    def show_plot(self, subject: tuple[object, ...], draw: Callable[[Figure], Any] | None) -> None:
        """Drawing is slow, so it is done only when `subject` or the theme is new."""
        self.setVisible(draw is not None)
        subject, self._draw = (*subject, self._panel.plugin.viewer.theme), draw
        if draw is None or subject == self._shown:
            return
        self._shown, theme = subject, get_theme(self._panel.plugin.viewer.theme)
        ink, paper = theme.text.as_hex(), theme.background.as_hex()
        inked = ("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color")
        style: Any = dict.fromkeys(inked, ink) | {
            "axes.facecolor": paper,
            "font.size": 8,
            "axes.titlesize": 8,
        }
        with rc_context(style):
            self.figure.clear()
            self.figure.set_facecolor(paper)
            self.drawn = draw(self.figure)
            self.draw()

    def save(self) -> None:
        """As `plot` draws it: on white, whatever the theme."""
        if self._draw and (
            path := ask_to_save(self, "Save the plot", "plot.png", (".png", ".svg"))
        ):
            figure = Figure((6.4, 5), layout="constrained")
            self._draw(figure)
            save_figure(figure, path)
            self._panel.session.notify(f"Saved {path.name}.")

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()  # so that the dock scrolls
