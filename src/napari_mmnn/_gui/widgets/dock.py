"""The dock widget."""

from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QCoreApplication, QEvent, QSize, Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QTabWidget, QVBoxLayout, QWidget

from napari_mmnn._gui.binding.plugin import Plugin, plugin_of
from napari_mmnn._gui.widgets.click_tab import ClickTab
from napari_mmnn._gui.widgets.files_tab import FilesTab
from napari_mmnn._gui.widgets.inspect_tab import InspectTab
from napari_mmnn._gui.widgets.objects_tab import ObjectsTab
from napari_mmnn._gui.widgets.status import StatusPanel
from napari_mmnn._gui.widgets.train_tab import TrainTab

if TYPE_CHECKING:
    import napari

_WIDTH = 340


class Dock(QWidget):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        # napari hands plugins a proxy, whose layers are new objects at every look.
        viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        if earlier := plugin_of(viewer):
            earlier.close()
        self.plugin = plugin = Plugin(viewer)
        self.status = StatusPanel(plugin)
        self.click, self.train, self.inspect = (
            ClickTab(plugin),
            TrainTab(plugin),
            InspectTab(plugin),
        )
        self.objects, self.files = ObjectsTab(plugin), FilesTab(plugin)
        self.tabs = QTabWidget()
        pages = {
            "Click": self.click,
            "Train": self.train,
            "Inspect": self.inspect,
            "Objects": self.objects,
            "Files": self.files,
        }
        for title, page in pages.items():
            page.column.setContentsMargins(2, 6, 2, 2)
            area = QScrollArea()
            area.setWidgetResizable(True)
            area.setFrameShape(QFrame.Shape.NoFrame)
            area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
            area.setWidget(page)
            self.tabs.addTab(area, title)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addWidget(self.status)
        layout.addWidget(self.tabs, 1)
        self.setMinimumWidth(_WIDTH)

        plugin.links.add(viewer.cursor, "position", self.inspect.on_cursor)
        plugin.links.add(viewer.layers, "removing", self._make_canvas_current)
        self.destroyed.connect(lambda *_: plugin.close())
        application: Any = QCoreApplication.instance()
        if application:
            application.aboutToQuit.connect(self._shut_down)

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, 2000)  # all the height there is

    def event(self, event: Any) -> bool:
        # napari closes a dock by taking its widget's parent away, and sends no close event.
        if event.type() == QEvent.Type.Close or (
            event.type() == QEvent.Type.ParentChange and self.parent() is None
        ):
            self._shut_down()
        return bool(super().event(event))

    def _make_canvas_current(self, _event: Any = None) -> None:
        """On removing a layer napari flushes OpenGL commands into whichever context is current.

        If that is Qt's own, a later draw crashes.
        """
        window: QWidget = self
        while (parent := window.parentWidget()) is not None:
            window = parent
        # By name, because PyQt5 keeps the class in another module.
        widgets: list[Any] = window.findChildren(QWidget)
        for canvas in [widget for widget in widgets if widget.inherits("QOpenGLWidget")][:1]:
            canvas.makeCurrent()

    def _shut_down(self) -> None:
        self.plugin.close()
