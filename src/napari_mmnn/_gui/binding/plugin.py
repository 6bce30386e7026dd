"""Everything behind one dock, from when it opens until it closes."""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import psutil
from napari.components import ViewerModel
from napari.layers import Points
from psygnal import Signal

from napari_mmnn._errors import MmnnError
from napari_mmnn._features.source import TILE_CACHE
from napari_mmnn._gui.binding.files import Files
from napari_mmnn._gui.binding.insights import Insights
from napari_mmnn._gui.binding.keys import Keys
from napari_mmnn._gui.binding.links import Links
from napari_mmnn._gui.binding.mailbox import Mailbox, timer
from napari_mmnn._gui.binding.overlays import Overlays
from napari_mmnn._gui.binding.pointer import Pointer
from napari_mmnn._gui.binding.results import Results
from napari_mmnn._gui.binding.tags import set_tag
from napari_mmnn._gui.binding.workbench import Workbench
from napari_mmnn._gui.state.lane import Lane
from napari_mmnn._gui.state.session import Session
from napari_mmnn._gui.state.warm_up import warm_up

_USUAL_CACHE = TILE_CACHE.budget
_ONE_FRAME_SECONDS = 0.15
_ONE_FRAME_FEATURES = 1.2e8  # pixels × features that usually take less than that
_open: "weakref.WeakSet[Plugin]" = weakref.WeakSet()


class Plugin:
    """`changed` comes soon after anything that the widgets show has changed, once for many."""

    changed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer, self._mailbox = viewer, Mailbox()
        post = self._mailbox.post
        self.session = Session(post)
        self.tasks, self.batch, self.warming = Lane(post), Lane(post), Lane(post)
        self.bench = Workbench(viewer, self.session, post)
        self.pointer = Pointer(self.bench)
        self.overlays = Overlays(self.bench, post)
        self.insights = Insights(self.pointer, self.tasks, post)
        self.results = Results(self.overlays, self.tasks)
        self.files = Files(self.bench, post)
        self.visible_lanes = self.session.lane, self.tasks, self.batch, self.overlays.lane
        self._lanes = *self.visible_lanes, *self.insights.lanes, self.files.lane, self.warming
        self._hurry = False
        self._marker: Points | None = None
        self._redraw = timer(60, self.changed.emit)
        self._follow = timer(80, self.overlays.follow_view)
        self._back_up = timer(1500, self.files.back_up)
        self._keys = Keys(
            viewer,
            {
                "swap": self.swap_tool,
                "class": self.next_class,
                "overlay": self.overlays.toggle,
                "next": self.suggest_click,
                "undo": lambda: self.step_history(-1),
                "redo": lambda: self.step_history(1),
            },
        )
        self.links = Links()  # for as long as the dock is open
        self._connect()
        _open.add(self)
        # Room for the features of a few camera frames, so that a click does not filter them again.
        TILE_CACHE.budget = max(_USUAL_CACHE, min(2**31, psutil.virtual_memory().total // 8))
        self.warming.submit("Compiling", lambda job: warm_up(job.progress), lambda _: None)
        self.bench.sync()

    def _connect(self) -> None:
        parts = (
            self.session,
            self.overlays,
            self.insights,
            self.results,
            self.warming,
            *self.visible_lanes,
        )
        for signal in (
            *(part.changed for part in parts),
            self.bench.synced,
            self.session.curve_changed,
        ):
            signal.connect(self._changed_soon)
        for lane in (self.tasks, self.batch):
            lane.failed.connect(self._show_error)
        self.session.changed.connect(self._back_up_soon)
        self.session.outdated.connect(self._remove_marker)
        self.session.outdated.connect(self._hurry_soon)
        self.bench.settled.connect(self._await_quick_result)
        self.overlays.lane.changed.connect(self._after_overlay)
        self.links.add(self.viewer.dims, "point order ndisplay", self._follow_soon)
        self.links.add(self.viewer.scene.camera, "center zoom", self._follow_soon)
        self.links.add(self.viewer.layers.selection, "active", self._changed_soon)
        self.links.add(self.viewer, "theme", self._changed_soon)

    def close(self) -> None:
        if not self._mailbox.open:
            return
        self._mailbox.open = False
        for pending in (self._redraw, self._follow, self._back_up):
            with suppress(RuntimeError):  # Qt is already gone when Python exits
                pending.stop()
        for lane in self._lanes:
            lane.changed.block()
            if lane is not self.files.lane:
                lane.cancel()
        for lane in self._lanes:
            lane.join(2)  # compiling cannot be cut short; that thread ends by itself
        self.bench.pending = False
        with suppress(MmnnError):
            self.files.back_up(now=True)
        self.links.clear()
        for part in (self._keys, self.overlays):
            part.close()
        self.bench.close(self.files.project_path)
        _open.discard(self)
        if not _open:
            TILE_CACHE.budget = _USUAL_CACHE
            TILE_CACHE.clear()

    @property
    def idle(self) -> bool:
        working = any(lane.job for lane in self._lanes if lane is not self.warming)
        return not (
            working or self.bench.pending or self._follow.isActive() or self._redraw.isActive()
        )

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Around a user's action: the layers are read first, and bad input gets a sentence."""
        try:
            if self.bench.pending:
                self.bench.sync()
            yield
        except MmnnError as error:
            self._show_error(str(error))

    def swap_tool(self) -> None:
        with self.reporting():
            self.pointer.use(
                "counter-prototype" if self.pointer.tool == "prototype" else "prototype"
            )

    def choose_class(self, class_id: int) -> None:
        self.session.choose_class(class_id)
        with self.reporting():
            self.pointer.use(
                "paint" if self.pointer.tool in ("paint", "paint background") else "prototype"
            )

    def next_class(self) -> None:
        ids = list(self.session.project.classes)
        self.choose_class(next((k for k in ids if k > self.session.active_class), ids[0]))

    def step_history(self, by: int) -> None:
        if self.bench.active:
            with self.reporting():
                self.bench.active.step_history(by)

    def suggest_click(self) -> None:
        with self.reporting():
            self.insights.suggest_click(self._mark)

    def _mark(self, world: np.ndarray) -> None:
        self._remove_marker()
        self._marker = Points(
            [world],
            name="click here next",
            face_color="transparent",
            border_color="yellow",
            border_width=0.08,
            size=44 / self.viewer.scene.camera.zoom,
            canvas_size_limits=(2, 200),
            units=self.viewer.dims.units,
        )
        set_tag(self._marker, output="marker", id=str(self._marker.unique_id))
        with self.overlays.stack.keeping_selection():
            self.viewer.add_layer(self._marker)
        self.session.notify(
            "The model is least sure inside the yellow ring. Click there with the right tool."
        )

    def _remove_marker(self) -> None:
        marker, self._marker = self._marker, None
        if marker is not None and marker in self.viewer.layers:
            with self.overlays.stack.keeping_selection():
                self.viewer.layers.remove(marker)

    def _hurry_soon(self) -> None:
        model, sheet = self.session.model, self.bench.sheet
        small = model and sheet and math.prod(sheet.image.grid) * model.spec.features.size
        if small and small <= _ONE_FRAME_FEATURES and not (model and model.trajectories):
            self._hurry = True

    def _await_quick_result(self) -> None:
        """A quick result is drawn in the same frame as its click.

        Drawing the click first would take the cores from it, where there is no graphics card.
        """
        hurry, self._hurry = self._hurry, False
        if hurry and not self.warming.job:
            self._mailbox.deliver_while(
                lambda: self.session.lane.job or self.overlays.lane.job, _ONE_FRAME_SECONDS
            )

    def _after_overlay(self) -> None:
        if not self.overlays.lane.job and self.overlays.complete:
            self.insights.summarise()

    def _show_error(self, message: str) -> None:
        self.session.notify(message, error=True)

    def _changed_soon(self, _event: Any = None) -> None:
        if not self._redraw.isActive() and self._mailbox.open:
            self._redraw.start()

    def _follow_soon(self, _event: Any = None) -> None:
        self._follow.start()

    def _back_up_soon(self) -> None:
        if self._mailbox.open:
            self._back_up.start()


def plugin_of(viewer: ViewerModel) -> Plugin | None:
    return next((plugin for plugin in _open if plugin.viewer is viewer), None)
