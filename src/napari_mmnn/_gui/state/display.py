"""Which maps are shown, and their pictures: computed with the visible part first."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from psygnal import Signal

from napari_mmnn._gui.state.jobs import Job, Post, Worker
from napari_mmnn._gui.state.maps import NEURON, OBJECTS, SEGMENTATION, STROKES, Map
from napari_mmnn._gui.state.view import View
from napari_mmnn._gui.state.viewport import BrushMark, Window, is_huge, window_on
from napari_mmnn._image.tiles import core_count, corner_of, map_on_cores, overlap, shape_of, tiles
from napari_mmnn._image.view import Box, Image

MOST_NEURONS_AT_ONCE = 24


class Picture(NamedTuple):
    """`values` is (T, Z, Y, X). A `preview` is partly from a coarse level, and is not measured."""

    map: Map
    window: Window
    values: np.ndarray
    preview: bool = False
    limits: tuple[float, float] | None = None

    @property
    def title(self) -> str:
        return f"{self.map.title} (preview)" if self.preview else self.map.title


class Display:
    """`result` is the map that stands for the model: its segmentation, or the objects in it.

    A map is wanted if it has a layer, and a hidden one is not computed until it is shown. While
    `covered`, all are hidden. `behind` asks the controller for one more update.
    """

    changed = Signal()

    def __init__(self, view: View, post: Post) -> None:
        self._view = view
        self.worker = Worker(post, "Segmenting")
        self.pictures: dict[str, Picture] = {}
        self.maps: Mapping[str, Map] = {}
        self.window: Window | None = None
        self.result = SEGMENTATION
        self.all_neurons = self.outlines = self.covered = self.behind = False
        self._wanted = {SEGMENTATION, OBJECTS, STROKES}
        self._hidden = {OBJECTS}
        self._asked: dict[str, object] = {}  # the key and window that are being computed
        self._done: dict[str, object] = {}
        self._subject: object = None

    def is_visible(self, name: str) -> bool:
        return name not in self._hidden and not self.covered

    def is_on(self, name: str) -> bool:
        return name in self._wanted - self._hidden

    def is_complete(self, name: str) -> bool:
        return name in self.maps and self._done.get(name) == (self.maps[name].key, self.window)

    def show(self, name: str, shown: bool = True) -> None:
        kept = shown or name in (SEGMENTATION, OBJECTS)
        self._wanted = self._wanted | {name} if kept else self._wanted - {name}
        self.behind = True
        self.set_visible(name, shown)

    def set_visible(self, name: str, visible: bool) -> None:
        self._hidden = self._hidden - {name} if visible else self._hidden | {name}
        self.changed.emit()

    def dismiss(self, name: str) -> None:
        """The user has deleted its layer."""
        self.all_neurons &= not name.startswith(NEURON)
        self.show(name, name == self.result)

    def show_result(self, name: str | None = None) -> None:
        if name:
            self.show(self.result, False)
            self.result = name
        self.show(self.result)

    def toggle_result(self) -> None:
        self.show(self.result, not self.is_on(self.result))

    def show_outlines(self, on: bool) -> None:
        self.outlines = on
        self.changed.emit()

    def show_neuron(self, name: str) -> None:
        """Outside the grid, only one neuron can be seen at a time."""
        if not self._view.side_by_side:
            self._hidden |= set(_neurons(self._wanted))
        self.show(NEURON + name)

    def show_all_neurons(self, shown: bool) -> None:
        self.all_neurons = shown
        self._wanted = self._wanted - set(_neurons(self._wanted))
        self._view.show_side_by_side(shown)

    def paint(self, name: str, marks: Iterable[BrushMark]) -> None:
        """The user has painted on a picture, which is then drawn again, whatever comes of it."""
        picture = self.pictures[name]
        self._done.pop(name, None)
        self._asked.pop(name, None)
        picture.map.paint([(*picture.window.under(mark), mark) for mark in marks])

    def abandon(self) -> None:
        self.worker.cancel()
        self._asked = {}

    def update(self, id_: object, image: Image | None, maps: Mapping[str, Map]) -> None:
        """While the worker must wait, a newer model is on its way and the pictures stay."""
        self.behind = False
        self.maps = maps
        if (subject := (id_, image and image.grid)) != self._subject:
            self._subject = subject
            self.window = None
            self.pictures = {}
            self._done = {}
            self.abandon()
        if image is None or not self._view.seen:
            return
        window = self.window = window_on(image, self._view.seen, self.window)
        if self.all_neurons:
            self._want_all_neurons()
        pictures = {}
        todo = {}
        for name, map_ in maps.items():
            if name not in self._wanted:
                continue
            # A small image's segmentation is computed even while hidden: other work waits for it.
            needed = name not in self._hidden or (name == SEGMENTATION and not is_huge(image))
            if needed and not self.is_complete(name):
                todo[name] = map_
            pictures[name] = self._picture_for_now(name, window, needed)
        self.pictures = pictures
        asked = {name: (map_.key, window) for name, map_ in todo.items()}
        if not self.worker.must_wait and not asked.items() <= self._asked.items():
            self._asked = dict(asked)
            self.worker.submit(partial(self._fill, todo, window), lambda _: None)
        elif not todo:
            self.abandon()

    def _want_all_neurons(self) -> None:
        """Of too many to compute at once, only the last is visible."""
        neurons = _neurons(self.maps)
        new = [name for name in neurons if name not in self._wanted]
        self._wanted |= set(new)
        self._hidden -= set(new)
        if len(neurons) > MOST_NEURONS_AT_ONCE:
            self._hidden |= set(new[:-1])

    def _picture_for_now(self, name: str, window: Window, needed: bool) -> Picture:
        """The last picture, or a blank if there is none or it is stale and will not be renewed."""
        map_ = self.maps[name]
        last = self.pictures.get(name)
        if last is None or not (needed or self.is_complete(name) or last.values.size == 1):
            self._done.pop(name, None)
            return Picture(map_, window, np.zeros((1, 1, 1, 1), map_.dtype))
        if self.is_complete(name) and map_.look != last.map.look:
            return last._replace(map=map_)
        return last

    def _land(self, name: str, picture: Picture, complete: bool) -> None:
        if name in self.pictures:
            self.pictures[name] = picture
            self._done[name] = (picture.map.key, picture.window) if complete else None
            self.changed.emit()
        if complete:
            self._asked.pop(name, None)

    def _fill(self, maps: Mapping[str, Map], window: Window, job: Job) -> None:
        """Every picture starts blank, so that no pixel of an older model is ever mixed in."""
        pictures = {n: Picture(m, window, np.zeros(window.shape, m.dtype)) for n, m in maps.items()}
        todo = {
            name: tiles(window.box, map_.tile()) if map_.read else [] for name, map_ in maps.items()
        }
        total = sum(map(len, todo.values()))
        done = 0
        for name, map_ in maps.items():
            if map_.at_once and (values := map_.at_once(window)) is not None:
                pictures[name] = Picture(map_, window, values, preview=map_.read is not None)
                job.post(partial(self._land, name, pictures[name], map_.read is None))

        def compute(picture: Picture, box: Box) -> None:
            if picture.map.read and not job.stopped:
                in_window, in_box = window.part(box)
                picture.values[in_window] = picture.map.read(box).reshape(shape_of(box))[in_box]

        while todo := {name: boxes for name, boxes in todo.items() if boxes}:
            name, batch, seen = next_tiles(todo, self._view.seen)
            picture = pictures[name]
            starts = set(map(corner_of, batch))
            for _ in map_on_cores(partial(compute, picture), batch):
                done += 1
                job.progress(done, total)
            todo[name] = [box for box in todo[name] if corner_of(box) not in starts]
            if seen or not todo[name]:
                limits = _contrast(picture.values) if picture.map.fit_contrast else None
                picture = picture._replace(
                    preview=picture.preview and bool(todo[name]), limits=limits
                )
                job.post(partial(self._land, name, picture, not todo[name]))


def next_tiles(todo: Mapping[str, list[Box]], seen: Box) -> tuple[str, list[Box], bool]:
    """A map's name, some of its tiles, and whether they are on screen."""
    for name, boxes in todo.items():
        most = max(8 * core_count(), len(boxes) // 50)
        if near := [box for box in boxes if overlap(box, seen)]:
            return name, near[:most], True
    name, boxes = next(iter(todo.items()))
    return name, boxes[: max(2 * core_count(), len(boxes) // 50)], False


def _neurons(names: Iterable[str]) -> list[str]:
    return [name for name in names if name.startswith(NEURON)]


def _contrast(values: np.ndarray) -> tuple[float, float]:
    low = float(np.nanmin(values))
    high = float(np.nanmax(values))
    limit = max(-low, high)
    return (-limit, limit) if low < 0 else (low, high if high > low else low + 1)
