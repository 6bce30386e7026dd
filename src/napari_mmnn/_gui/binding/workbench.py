"""Keeps the session's sheets in step with the viewer's layers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image as ImageLayer
from napari.layers import Layer
from psygnal import Signal

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding.annotated import Annotated, Role
from napari_mmnn._gui.binding.discovery import leave_opening, take_opening
from napari_mmnn._gui.binding.layer_data import Opening
from napari_mmnn._gui.binding.links import Links
from napari_mmnn._gui.binding.shelf import Shelf
from napari_mmnn._gui.binding.tags import tag_of
from napari_mmnn._gui.state.lane import Post
from napari_mmnn._gui.state.session import Session
from napari_mmnn._project.project import BACKGROUND_PAINT, Project, Sheet
from napari_mmnn._training.gold import MOST_CLASSES


class Workbench:
    """`active` is the image on show, and `sheet` its annotations as last read.

    `others` counts the other annotated images that could feed its model.
    """

    synced = Signal()
    settled = Signal()  # after a sync from Qt's loop, outside any user's action
    opened = Signal(object)

    def __init__(self, viewer: ViewerModel, session: Session, post: Post) -> None:
        self.viewer, self.session, self._post = viewer, session, post
        self.shelf = Shelf(viewer, session, self.schedule)
        self.images, self.choices = self.shelf.images, self.shelf.choices
        self.sheet: Sheet | None = None
        self.others = 0
        self.pending = self._closed = False
        self._owners: list[Annotated] = []
        self._lost: dict[str, Sheet] = {}
        self._links = Links()
        self._links.add(viewer.layers, "inserted removed moved renamed", self.schedule)

    @property
    def active(self) -> Annotated | None:
        return self.shelf.active

    def close(self, path: Path | None) -> None:
        """What no layer holds is left for the next dock, with the project's `path`."""
        self._closed = True
        self._links.clear()
        for annotated in self.images:
            annotated.disconnect()
        if self.active and self.active.image.layer in self.viewer.layers:
            session = self.session
            opening = Opening(
                replace(session.snapshot(), sheets=tuple(self._lost.values())),
                str(path) if path else None,
                tuple(self._lost),
                untouched=True,
                fitted_to={sheet.key for sheet in session.project.annotated},
                origin="opened" if session.origin == "preview" else session.origin,
            )
            leave_opening(self.active.image.layer, opening)

    def schedule(self, _event: Any = None) -> None:
        """One reading of the layers serves all the events of a user's action."""
        if not self.pending and not self._closed:
            self.pending = True
            self._post(self._catch_up)

    @contextmanager
    def ignoring_layers(self) -> Iterator[None]:
        """For adding and removing outputs, which changes no annotation."""
        before, self.pending = self.pending, True
        try:
            yield
        finally:
            self.pending = before

    def sync(self) -> None:
        self.pending = True  # what is changed from here on is read from here on
        try:
            opened = self.shelf.update()
            opening = take_opening(self.choices(Layer))
        finally:
            self.pending = False
        if opening:
            sheets = zip(opening.tokens, opening.project.sheets, strict=True)
            self._lost |= {token: sheet for token, sheet in sheets if sheet.missing}
            self.session.update(pooled=opening.project.pooled)
        self._read()
        if opening:
            current = opening.project.current and self._is_just(opening)
            self.session.resume(
                replace(opening.project, sheets=(), current=current), opening.origin
            )
            self.opened.emit(opening)
        if opened or (opening and opening.fitted_to is None):
            self.fit_view()
        self.synced.emit()

    def snapshot(self) -> Project:
        """For saving, with the annotations of a reopened project's missing images.

        A sample is part of it only while it is on show.
        """
        if self.pending:
            self.sync()
        project = self.session.snapshot()
        sheets = [s for s in project.sheets if s.annotated or s is self.sheet]
        sheets.sort(key=lambda sheet: sheet.used)  # a project reopens on its last image
        return replace(project, sheets=[*sheets, *self._lost.values()])

    def why_not_save(self) -> str:
        """Why `snapshot` would lack some of the user's work, if it would."""
        on_sample = self.active and self.active.is_sample
        if on_sample and any(a.has_marks and not a.is_sample for a in self.images):
            return "A sample is on show: choose one of your own images first."
        return self.session.blocked

    def owner(self, example: int) -> Annotated | None:
        """The image behind one of the current model's examples."""
        trusted = not self.session.out_of_date and self.session.origin != "opened"
        return self._owners[example] if trusted and example < len(self._owners) else None

    def choose_image(self, layer: ImageLayer) -> None:
        known = next((a for a in self.images if layer in a.image.layers), None)
        self.shelf.activate(known or self.shelf.bind(layer))
        self.sync()
        self.fit_view()

    def fit_view(self) -> None:
        # napari cannot fit a layer that has fewer dimensions than the viewer.
        own = self.active and self.active.image.layer.ndim == self.viewer.dims.ndim
        self.viewer.fit_to_view(layers=self.active.image.layers if self.active and own else None)

    def pool(self, pooled: bool) -> None:
        self.session.update(pooled=pooled)
        self.sync()

    def choose_channels(self, layers: Sequence[ImageLayer]) -> None:
        if self.active and layers:
            for other in [
                a for a in self.images if a is not self.active and set(a.image.layers) & set(layers)
            ]:
                self.shelf.forget(other)
            self.active.image.set_layers(layers)
            self.active.image.follow_file_order()
            self.active.connect()
            self.sync()

    def choose_axes(self, axes: str) -> None:
        if self.active:
            self.active.image.set_axes(axes)
            self.active.connect()
            self.sync()

    def choose_layer(self, role: Role, layer: Layer | None) -> None:
        for annotated in self.images:
            for taken in [r for r, held in annotated.layers.items() if held is layer]:
                annotated.assign(taken, None)
        if self.active:
            self._lost.pop(tag_of(layer).get("token", "") if layer else "", None)
            self.active.assign(role, layer)
            self.active.forget_history()  # or undo would put another layer's points into this one

    def _is_just(self, opening: Opening) -> bool:
        """Whether the annotations in use are those that came with `opening`, and no others."""
        if opening.fitted_to is None:
            sheets = zip(opening.tokens, opening.project.sheets, strict=True)
            used = [token for token, s in sheets if s.annotated and s.used and not s.missing]
            return used == [owner.image.token for owner in self._owners]
        return opening.fitted_to == {sheet.key for sheet in self.session.project.annotated}

    def _catch_up(self) -> None:
        if self.pending and not self._closed:
            self.sync()
            self.settled.emit()

    def _read(self) -> None:
        found, blocked = {}, ""
        for annotated in self.images:
            # Samples and the user's own images do not mix.
            own = not any(a and a.is_sample for a in (annotated, self.active))
            try:
                if annotated is self.active or (annotated.layers and own):
                    found[annotated] = annotated.sheet()
            except MmnnError as error:
                blocked = (
                    str(error)
                    if annotated is self.active
                    else f"On {annotated.image.layer.name!r}: {error}"
                )
        self.sheet = found.get(self.active) if self.active else None
        self.others = 0
        painted: set[int] = set()
        for annotated, sheet in found.items():
            if annotated is not self.active:
                alike = (
                    self.sheet is None
                    or sheet.image.channel_count == self.sheet.image.channel_count
                )
                self.others += alike and sheet.annotated
                found[annotated] = replace(sheet, used=alike and self.session.project.pooled)
            ids, one_class = annotated.painted.ids, len(set(sheet.classes.tolist()) - {0}) == 1
            if found[annotated].used and (
                sheet.holds_classes or not (one_class or len(ids) > MOST_CLASSES)
            ):
                painted |= {k for k in ids if k < BACKGROUND_PAINT}
        self._owners = [owner for owner, sheet in found.items() if sheet.annotated and sheet.used]
        self.session.set_sheets(list(found.values()), painted, blocked)
        if self.active and not blocked:
            self.active.recolour(self.session.project.classes)
