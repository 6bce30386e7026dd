"""The docks that the manifest names. All those of a viewer show its one state."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QSizePolicy, QTabWidget

from napari_mmnn._gui.controller import Controller, controller_of
from napari_mmnn._gui.panels.area import AreaPanel
from napari_mmnn._gui.panels.click import ClickPanel
from napari_mmnn._gui.panels.controls import Fold
from napari_mmnn._gui.panels.count import CountPanel
from napari_mmnn._gui.panels.files import FilesPanel
from napari_mmnn._gui.panels.inspect import InspectPanel
from napari_mmnn._gui.panels.panel import Panel
from napari_mmnn._gui.panels.parameters import ParametersPanel
from napari_mmnn._gui.panels.question import QuestionPanel
from napari_mmnn._gui.panels.status import StatusPanel
from napari_mmnn._gui.panels.training import TrainingPanel

if TYPE_CHECKING:
    import napari

_WIDTH = 340


class _Tabs(QTabWidget):
    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, 2000 if self.count() > 1 else 300)  # the main dock takes what there is


class _Lifetime(QObject):
    """napari closes a dock by taking its widget's parent away, and sends no close event."""

    def __init__(self, dock: "Dock") -> None:
        super().__init__(dock.native)
        self._dock = dock
        dock.native.installEventFilter(self)

    def eventFilter(self, target: Any, event: Any) -> bool:
        if event.type() in (QEvent.Type.ParentChange, QEvent.Type.Close):
            self._dock.set_open(event.type() != QEvent.Type.Close and target.parent() is not None)
        return False


class Dock(Panel):
    """`state` is the viewer's. A page is refreshed only while it can be seen."""

    def __init__(self, viewer: Any, pages: dict[str, Callable[[Controller], Panel]]) -> None:
        super().__init__(controller_of(viewer))
        self.tabs = _Tabs()
        self.margins, self.min_width = (4, 4, 4, 4), _WIDTH
        # Side by side, there is no room for each to say the same.
        status = self.shown_if(
            lambda: len(pages) > 1 or self.controller.is_first(self), self.part(StatusPanel)
        )
        self.add(status, *(kind(self.controller) for kind in pages.values()))
        if len(pages) > 1:
            check = self.state.check
            self.append(self.shown_if(lambda: check.asking, self.part(QuestionPanel)))
            self.on_refresh(lambda: self.tabs.setHidden(check.asking))
        # The pages stay this container's for the console, and Qt shows them in tabs.
        for title, page in zip(pages, self[1:], strict=False):
            page.margins, area = (2, 6, 2, 2), QScrollArea()
            page.native.layout().addStretch()
            area.setWidgetResizable(True)
            area.setFrameShape(QFrame.Shape.NoFrame)
            area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
            area.setWidget(page.native)
            self.tabs.addTab(area, title)
        self.tabs.setTabBarAutoHide(True)
        self.tabs.setStyleSheet("QTabBar::tab { padding: 4px 6px; min-width: 0 }")
        self.tabs.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.tabs.currentChanged.connect(lambda _: self.refresh())
        self.wrap(self.tabs)
        self.on_refresh(lambda: self[1 + self.tabs.currentIndex()].refresh())
        _Lifetime(self)
        self.set_open(True)
        for page in (self, *self):
            page.refresh()

    def set_open(self, is_open: bool) -> None:
        to = self.controller
        for signal, slot in ((to.refreshed, self.refresh), (to.pointed, self.point_at)):
            signal.disconnect(slot, missing_ok=True)
            if is_open:
                signal.connect(slot)
        (to.attach if is_open else to.detach)(self)

    def point_at(self, position: Any) -> None:
        self[1 + self.tabs.currentIndex()].point_at(position)


def _train_page(controller: Controller) -> Panel:
    page = TrainingPanel(controller)
    page.append(Fold("Network and parameters", page.part(ParametersPanel)))
    return page


class SegmentDock(Dock):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        pages = {"Click": ClickPanel, "Count": CountPanel, "Area": AreaPanel, "Files": FilesPanel}
        super().__init__(napari_viewer, {**pages, "Train": _train_page, "Inspect": InspectPanel})
        # What is on show is what the page's numbers are of.
        shows = {1: self.state.show_objects, 2: self.state.show_segmentation}
        self.tabs.currentChanged.connect(lambda page: page in shows and shows[page]())


class ParametersDock(Dock):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__(napari_viewer, {"Parameters": ParametersPanel})


class TrainingDock(Dock):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__(napari_viewer, {"Training": TrainingPanel})


class InspectDock(Dock):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__(napari_viewer, {"Inspect": InspectPanel})
