"""A matplotlib figure in napari's theme."""

from collections.abc import Callable
from typing import Any

from matplotlib import rc_context
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.controls import Column
from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._inspection.plot import save_figure


class _Canvas(FigureCanvasQTAgg):
    def wheelEvent(self, event: Any) -> None:
        event.ignore()  # so that the dock scrolls


class Plot(Column):
    def __init__(self, state: DockState, name: str, height: int) -> None:
        super().__init__(name=name)
        self._state = state
        self.canvas = _Canvas(Figure(layout="constrained"))
        self._shown: tuple[object, ...] = ()
        self._draw: Callable[[Figure], Any] | None = None
        self.drawn: Any = None
        self.canvas.setFixedHeight(height)
        self.canvas.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.canvas.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.wrap(self.canvas)

    def show_plot(self, subject: tuple[object, ...], draw: Callable[[Figure], Any] | None) -> None:
        """Drawing is slow, so it is done only when `subject` or the theme is new."""
        self.native.setHidden(draw is None)
        subject = (*subject, self._state.view.theme)
        self._draw = draw
        if draw is None or subject == self._shown or not self.visible:
            return
        self._shown = subject
        theme = get_theme(self._state.view.theme)
        ink = theme.text.as_hex()
        paper = theme.background.as_hex()
        inked = ("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color")
        style: Any = {"axes.facecolor": paper, "font.size": 8, "axes.titlesize": 8}
        with rc_context(style | dict.fromkeys(inked, ink)):
            self.canvas.figure.clear()
            self.canvas.figure.set_facecolor(paper)
            self.drawn = draw(self.canvas.figure)
            self.canvas.draw()

    def save(self) -> None:
        """As `plot` draws it: on white, whatever the theme."""
        if self._draw and (
            path := dialogs.ask_to_save(self, "Save the plot", "plot.png", ".png", ".svg")
        ):
            figure = Figure((6.4, 5), layout="constrained")
            self._draw(figure)
            save_figure(figure, path)
            self._state.status.notify(f"Saved {path.name}.")
