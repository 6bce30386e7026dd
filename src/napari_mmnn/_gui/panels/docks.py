"""The docks that the manifest names. All those of a viewer show its one state."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from qtpy.QtCore import QEvent, QObject, QSize, QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QSizePolicy, QTabWidget

from napari_mmnn._gui.controller import Controller, controller_of
from napari_mmnn._gui.panels.area import AreaPanel
from napari_mmnn._gui.panels.click import ClickPanel
from napari_mmnn._gui.panels.controls import Fold, scrolling
from napari_mmnn._gui.panels.count import CountPanel
from napari_mmnn._gui.panels.count_check import FramePanel
from napari_mmnn._gui.panels.files import FilesPanel
from napari_mmnn._gui.panels.inspect import InspectPanel
from napari_mmnn._gui.panels.panel import Panel
from napari_mmnn._gui.panels.parameters import ParametersPanel
from napari_mmnn._gui.panels.question import QuestionPanel
from napari_mmnn._gui.panels.status import StatusPanel
from napari_mmnn._gui.panels.training import TrainingPanel

if TYPE_CHECKING:
    import napari

_WIDTH = 340  # screen pixels

Pages = dict[str, Callable[[Controller], Panel]]
"""The title of each tab, and what makes its panel."""


class _Tabs(QTabWidget):
    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, 2000)  # taller than any screen, so the dock takes what there is


class _DockWatcher(QObject):
    """Notices when napari puts a dock into its window, and when it takes it out.

    napari closes a dock by taking its widget's parent away, and sends no close event.
    """

    def __init__(self, dock: "Dock") -> None:
        super().__init__(dock.native)
        self._dock = dock
        self._placed = QTimer(self)
        self._placed.setSingleShot(True)
        self._placed.timeout.connect(self._share_space)
        dock.native.installEventFilter(self)

    def eventFilter(self, target: QObject | None, event: QEvent | None) -> bool:
        if event and event.type() == QEvent.Type.Close:
            self._dock.set_open(False)
        elif event and target and event.type() == QEvent.Type.ParentChange:
            self._dock.set_open(target.parent() is not None)
            self._placed.start(0)  # by then napari has added the dock to its window
        return False

    def _share_space(self) -> None:
        """Become a tab beside another dock of this plugin: stacked, each gets a few rows only."""
        frame = self._frame()
        window = frame.parent() if frame else None
        if frame is None or not isinstance(window, QMainWindow):
            return
        for watcher in window.findChildren(_DockWatcher):
            other = watcher._frame()
            if other is None or other is frame or other.isFloating() or other.isHidden():
                continue
            if window.dockWidgetArea(other) == window.dockWidgetArea(frame):
                window.tabifyDockWidget(other, frame)
                frame.show()
                frame.raise_()
                return

    def _frame(self) -> QDockWidget | None:
        """The dock widget that napari has put around ours."""
        ancestor = self.parent()
        while ancestor is not None and not isinstance(ancestor, QDockWidget):
            ancestor = ancestor.parent()
        return ancestor


class Dock(Panel):
    """`state` is the viewer's. Of its pages, only the one on top is refreshed."""

    def __init__(self, viewer: "napari.Viewer", pages: Pages) -> None:
        super().__init__(controller_of(viewer))
        self.margins = (4, 4, 4, 4)
        self.min_width = _WIDTH
        self.tabs = _Tabs()
        self._pages = [make(self.controller) for make in pages.values()]
        self.add(self.part(StatusPanel), *self._pages)
        if len(pages) > 1:
            check = self.state.check
            self.append(self.shown_if(lambda: check.asking, self.part(QuestionPanel)))
            self.append(self.shown_if(lambda: self.state.count_check.asking, self.part(FramePanel)))
            self.on_refresh(lambda: self.tabs.setHidden(self.state.asking))
            for question in (self.question, self.frame):  # or the message takes half of the room
                self.native.layout().setStretchFactor(question.native, 1)
        # The pages stay this container's for the console, and Qt shows them in tabs.
        for title, page in zip(pages, self._pages, strict=True):
            page.margins = (2, 6, 2, 2)
            page.native.layout().addStretch()
            self.tabs.addTab(scrolling(page.native), title)
        self.tabs.setTabBarAutoHide(True)
        self.tabs.setStyleSheet("QTabBar::tab { padding: 4px 6px; min-width: 0 }")
        self.tabs.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.tabs.currentChanged.connect(lambda _: self.refresh())
        self.wrap(self.tabs)
        self.on_refresh(lambda: self._pages[self.tabs.currentIndex()].refresh())
        _DockWatcher(self)
        self.set_open(True)
        for panel in (self, *self):
            panel.refresh()

    def set_open(self, is_open: bool) -> None:
        controller = self.controller
        controller.refreshed.disconnect(self.refresh, missing_ok=True)
        controller.pointed.disconnect(self.point_at, missing_ok=True)
        if is_open:
            controller.refreshed.connect(self.refresh)
            controller.pointed.connect(self.point_at)
            controller.attach(self)
        else:
            controller.detach(self)

    def point_at(self, position: Sequence[float]) -> None:
        self._pages[self.tabs.currentIndex()].point_at(position)


def _train_page(controller: Controller) -> Panel:
    page = TrainingPanel(controller)
    page.append(Fold("Network and parameters", page.part(ParametersPanel)))
    return page


class SegmentDock(Dock):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        pages: Pages = {
            "Click": ClickPanel,
            "Count": CountPanel,
            "Area": AreaPanel,
            "Files": FilesPanel,
            "Train": _train_page,
            "Inspect": InspectPanel,
        }
        super().__init__(napari_viewer, pages)
        self.tabs.currentChanged.connect(self._on_tab)

    def _on_tab(self, index: int) -> None:
        """The viewer shows what the page's numbers are of."""
        title = self.tabs.tabText(index)
        if title != "Inspect" and self.state.training.preview:
            self.state.inspection.preview(None)
        if title == "Count":
            self.state.show_objects()
        elif title == "Area":
            self.state.show_segmentation()


class ParametersDock(Dock):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__(napari_viewer, {"Parameters": ParametersPanel})


class TrainingDock(Dock):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__(napari_viewer, {"Training": TrainingPanel})


class InspectDock(Dock):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__(napari_viewer, {"Inspect": InspectPanel})
