"""One for each viewer: it reads the layers into the state, and writes the state back to them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from napari.layers import Layer
from napari.utils.notifications import show_info
from psygnal import Signal
from qtpy.QtCore import QCoreApplication, QObject

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.gui_thread import GuiThread
from napari_mmnn._gui.inputs.keys import AnswerKeys, Shortcuts
from napari_mmnn._gui.inputs.mouse import Mouse
from napari_mmnn._gui.inputs.registry import Registry
from napari_mmnn._gui.inputs.subscriptions import Subscriptions
from napari_mmnn._gui.inputs.viewer_reader import ViewerReader
from napari_mmnn._gui.outputs.annotation_layers import AnnotationLayers
from napari_mmnn._gui.outputs.camera import Camera
from napari_mmnn._gui.outputs.covering import covering_warning
from napari_mmnn._gui.outputs.drawing import LONGEST_PAUSE, Drawing
from napari_mmnn._gui.outputs.layer_data import arrival_layers
from napari_mmnn._gui.outputs.layer_list import prepare_colours
from napari_mmnn._gui.outputs.marker_layers import MarkerLayers
from napari_mmnn._gui.outputs.picture_layers import PictureLayers
from napari_mmnn._gui.outputs.units import harmonise_units
from napari_mmnn._gui.state.arrival import Arrival
from napari_mmnn._gui.state.dock_state import DockState

_REFRESH_PAUSE = 60  # milliseconds


def controller_of(viewer: Any) -> "Controller":
    """It is a child of the viewer's window, and so outlives the docks and ends with napari."""
    # napari hands plugins a proxy, whose layers are new objects at every look.
    viewer = getattr(viewer, "__wrapped__", viewer)
    window = viewer.window.main_menu.parent()
    return window.findChild(Controller) or Controller(viewer, window)


class Controller(QObject):
    """`refreshed` comes soon after anything that the panels show has changed, once for many."""

    refreshed = Signal()
    pointed = Signal(object)  # the cursor's position in the viewer

    def __init__(self, viewer: Any, window: Any) -> None:
        super().__init__(window)
        self.viewer = viewer
        self._thread = GuiThread()
        self.state = state = DockState(self._thread.post)
        self._registry = registry = Registry(viewer)
        self.reader = reader = ViewerReader(registry, state, self.schedule)
        self.pictures = PictureLayers(registry, state, self.attempt)
        self._marks = AnnotationLayers(registry, state, self.pictures)
        self._markers = MarkerLayers(registry, state)
        self._camera = Camera(registry, reader, state)
        self._mouse = Mouse(reader, state, self.attempt, self.schedule, self._thread)
        self._answer_keys = AnswerKeys(window, state, self.attempt)
        self._subscriptions = Subscriptions()
        self._shortcuts = list[Shortcuts]()
        self._docks: list[int] = []
        self._drawing = Drawing(viewer, window)
        self._pending = self._grid = False
        self._later = self._thread.timer(80, self.schedule)
        self._refresh = self._thread.timer(_REFRESH_PAUSE, self.refreshed.emit)
        self._back_up = self._thread.timer(1500, state.files.back_up)

        state.changed.connect(self.schedule)
        state.annotations.restored.connect(self._restore)
        state.files.arrived.connect(self._add_layers)
        state.files.cleared.connect(self._marks.remove_created)
        state.files.imported.connect(self._marks.take)
        state.view.tool_chosen.connect(self._marks.ask_for)
        state.view.move_asked.connect(self._camera.go_to)
        state.view.overview_asked.connect(self._camera.fit)
        state.view.click_chosen.connect(self._show_click)
        stop = _stopper(self._thread, state)
        self.destroyed.connect(stop)
        application: Any = QCoreApplication.instance()
        application.aboutToQuit.connect(stop)

    @property
    def idle(self) -> bool:
        waiting = self._pending or self._later.isActive() or self._refresh.isActive()
        return not (waiting or self.state.working)

    def attach(self, dock: object) -> None:
        if not self._docks:
            viewer = self.viewer
            listen = self._subscriptions.add
            listen(viewer.layers, "inserting", self._hold_drawing)
            listen(viewer.layers, "inserted removed", self._on_layers)
            listen(viewer.layers, "removing", self._drawing.make_current)
            listen(viewer.layers, "moved reordered renamed", self.schedule)
            viewer.layers.events.connect(self._on_layer_event)
            listen(viewer.layers.selection, "active", self.schedule)
            listen(viewer.dims, "point order ndisplay", self._schedule_later)
            listen(viewer.scene.camera, "center zoom", self._schedule_later)
            listen(viewer.canvas, "size", self._camera.on_resize)
            listen(viewer.canvas, "size", self._schedule_later)
            listen(viewer.canvas.grid, "enabled", self._on_grid)
            listen(viewer.cursor, "position", self._on_cursor)
            listen(viewer, "theme", self.schedule)
            viewer.mouse_drag_callbacks += [self._mouse.on_press, self._camera.leave_to_user]
            self._shortcuts.append(Shortcuts(viewer, self.state, self.attempt))
            self.state.start(prepare_colours)
        self._docks = [*dict.fromkeys([*self._docks, id(dock)])]
        harmonise_units(self._registry)
        self.sync()

    def detach(self, dock: object) -> None:
        """With the last dock, nothing of the plugin's listens or runs; the state waits."""
        if self._docks == [id(dock)]:
            self._subscriptions.clear()
            self.viewer.layers.events.disconnect(self._on_layer_event)
            for callback in (self._mouse.on_press, self._camera.leave_to_user):
                self.viewer.mouse_drag_callbacks.remove(callback)
            with suppress(RuntimeError):  # Qt's side is already gone when the window closes
                self._answer_keys.follow(False)
                self._drawing.await_result(False)
                self._back_up.stop()
            for part in (self._shortcuts.pop(), self.reader, self.pictures, self.state):
                part.close()
            if self.state.batch.is_busy():
                show_info("The batch is still running. Open the dock again to see it or stop it.")
        self._docks = [other for other in self._docks if other != id(dock)]

    def attempt(self, action: Callable[[], object]) -> None:
        """A user's action. The layers are read first, and bad input gets a sentence."""
        if self._pending and not self._mouse.down:
            self.sync()
        self.state.status.notify("")
        with self._reporting():
            action()
        self.schedule()

    def replace_layers(self, ids: Iterable[str]) -> None:
        """The layers of the image on show take the place of these, below the clicks."""
        layers, group = self.viewer.layers, self.state.layers.group
        old = [self._registry.find(id_) for id_ in ids]
        if old and group:
            new = [layers.index(self._registry.find(id_)) for id_ in group.channels]
            layers.move_multiple(new, layers.index(old[0]))
            for layer in old:
                layers.remove(layer)

    def schedule(self, _event: Any = None) -> None:
        """One pass serves all the events of a user's action."""
        if not self._pending and not self._thread.paused:
            self._pending = True
            self._thread.post(self._catch_up)

    def sync(self) -> None:
        if self._thread.paused or not self._docks:
            return
        self._pending = False
        self._thread.paused = True
        finished = True
        state = self.state
        before = self.state.layers.groups.copy()
        self._drawing.held.close()  # if a listener of napari's raised before ours could
        try:
            with self._reporting():
                self._mouse.take_back_refused()
                self.pictures.read()
                self.reader.read()
                state.view.follow(self._marks.tool(self.reader.active), self.viewer.theme)
                state.update()
                finished = self._write()
        finally:
            self._thread.paused = False
        if (
            not finished
            or before != state.layers.groups
            or self.reader.unread
            or state.display.behind
        ):
            self._later.start(0)
        # The panels would hold up an overlay that is about to land.
        pause = LONGEST_PAUSE if state.awaiting_overlay else _REFRESH_PAUSE
        if not 0 <= self._refresh.remainingTime() <= pause:
            self._refresh.start(pause)
        if not self._back_up.isActive():
            self._back_up.start()

    def _write(self) -> bool:
        active = self.reader.active
        grid = self.viewer.canvas.grid
        image = active.image if active and self.state.annotations.image else None
        if active:
            self._camera.update(active)
        finished = self.pictures.update(image)
        if active:
            self._marks.update(active)
        self._markers.update(image)
        self.state.status.hidden_by = self._covering_warning()
        if finished:
            grid.enabled = self.state.view.side_by_side
        if grid.enabled != self._grid:
            self._grid = grid.enabled
            self._camera.fit()
        self._answer_keys.follow(self.state.asking)
        self._drawing.await_result(self.state.awaiting_overlay)
        return finished

    def _covering_warning(self) -> str:
        result = self.pictures.layers.get(self.state.display.result)
        marks = self.reader.active.layers if self.reader.active else {}
        needed = [result, marks.get("prototypes"), marks.get("counter-prototypes")]
        return covering_warning(self._registry, filter(None, needed))

    def _on_layer_event(self, event: Any) -> None:
        """The list of layers passes on the events of all its layers."""
        if event.type in ("visible", "opacity", "blending"):
            self.schedule()

    def _catch_up(self) -> None:
        if self._pending and self._mouse.down:  # a change of layers would cut the stroke short
            self._pending = False
            self._later.start(80)
        elif self._pending:
            self.sync()

    def _schedule_later(self, _event: Any = None) -> None:
        self._later.start(80)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except MmnnError as error:
            self.state.status.notify(str(error), error=True)

    def _hold_drawing(self, _event: Any) -> None:
        if not self._thread.paused and len(self.viewer.layers):
            self._drawing.hold()

    def _on_layers(self, _event: Any) -> None:
        with self._drawing.held:
            harmonise_units(self._registry)
        self.schedule()

    def _on_grid(self, _event: Any) -> None:
        if not self._thread.paused:
            self.state.view.show_side_by_side(self.viewer.canvas.grid.enabled)

    def _on_cursor(self, _event: Any) -> None:
        if not self._mouse.down:
            self.pointed.emit(self.viewer.cursor.position)

    def _add_layers(self, arrival: Arrival) -> None:
        for layer in arrival_layers(arrival):
            self.viewer.add_layer(Layer.create(*layer))
        self.sync()

    def _restore(self, contents: Any) -> None:
        if active := self.reader.active:
            with self._reporting():
                self._marks.restore(active, contents)

    def _show_click(self, click: int) -> None:
        self.sync()
        if active := self.reader.active:
            self._marks.show_click(active, click)


def _stopper(thread: GuiThread, state: DockState) -> Callable[..., None]:
    """It must not be a method of the controller, which Qt has destroyed by then."""

    def stop(*_: object) -> None:
        if thread.open:
            thread.open = False
            state.close(quitting=True)

    return stop
