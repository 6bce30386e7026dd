"""The project as it is being made: its images with their marks, its classes and its settings."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from psygnal import Signal

from napari_mmnn._analysis.marked_objects import FITTED
from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state.history import History
from napari_mmnn._gui.state.layer_choices import LayerChoices
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._project.annotated_image import BACKGROUND_PAINT, AnnotatedImage
from napari_mmnn._project.project import ClassStyle, Project
from napari_mmnn._training.gold import MOST_CLASSES
from napari_mmnn._training.settings import LayerPlan

# Neither cyan nor red, which are the prototypes' and the counter-prototypes'.
PALETTE = ("#ffd92f", "#e06bff", "#6fe04a", "#ff9a3d", "#5c8dff", "#ffb3d1", "#c9b27c", "#ffffff")
STARTING_LAYERS = (
    LayerPlan(strictness=5, trained=False),
    LayerPlan(width=3, trained=True),
    LayerPlan(trained=True),
)
NOT_IN_LAYERS = ("strokes", "corrections", "object_clicks")
_ALSO_SAVED = ("check", "checked_regions", "count_check", "counted_regions", "set_aside")
CHOSEN_BY_USER = {
    "min_size",
    "fill_holes",
    "exclude_border",
    "limits",
    "ring",
    "inside",
    "skeleton",
}
"""The object settings that hold for any way of splitting objects."""

LayerContents = Mapping[str, Any]
"""What each annotation layer holds, in a form that only the layers' own code reads."""


class Reading(NamedTuple):
    """What an image's layers hold: `fields` of an `AnnotatedImage`, and `contents` for undo.

    `warning` says what in them is ignored, if anything.
    """

    fields: Mapping[str, Any]
    contents: LayerContents
    warning: str = ""


def default_style(class_id: int) -> ClassStyle:
    return ClassStyle(name=f"class {class_id}", colour=PALETTE[(class_id - 1) % len(PALETTE)])


class Annotations:
    """`images` has the ids of the layer groups. `blocked` says why a layer cannot be read.

    A sample has classes and settings of its own, and never feeds a model with other images.
    """

    changed = Signal()
    restored = Signal(object)  # LayerContents that the image on show is to go back to

    def __init__(self, layers: LayerChoices) -> None:
        self._layers = layers
        self.images: dict[str, AnnotatedImage] = {}
        self._readings: dict[str, Reading | str] = {}
        self.reset()

    def reset(self) -> None:
        self.images = {}
        self._readings = {}
        self.active_class = 1
        self.blocked = ""
        self._missing: dict[frozenset[str], AnnotatedImage] = {}
        self._histories: dict[str, History[tuple[AnnotatedImage, LayerContents]]] = {}
        self._shared: dict[str | None, Project] = {}
        self._before_outlines: dict[Hashable, Project] = {}

    @property
    def image(self) -> AnnotatedImage | None:
        """The one on show, if its layers can be read."""
        id_ = self._layers.active or ""
        return self.images.get(id_) if isinstance(self._readings.get(id_), Reading) else None

    def shown_image(self) -> AnnotatedImage:
        """`image`, for an action that needs one."""
        if self.image is None:
            raise MmnnError(self.blocked or "Open an image first.")
        return self.image

    @property
    def warning(self) -> str:
        """What is ignored in the layers of the image on show."""
        reading = self._readings.get(self._layers.active or "")
        return reading.warning if isinstance(reading, Reading) else ""

    @property
    def project(self) -> Project:
        return replace(self._choices, images=tuple(self.in_project().values()))

    def in_project(self) -> dict[str, AnnotatedImage]:
        groups = self._layers.groups
        return {
            id_: image
            for id_, image in self.images.items()
            if id_ in groups and (id_ if groups[id_].sample else None) == self._sample
        }

    def feeding(self) -> list[str]:
        """The images behind the model's examples, in their order."""
        return [k for k, image in self.in_project().items() if image.annotated and image.used]

    def classes(self, more: Iterable[int] = ()) -> dict[int, ClassStyle]:
        """Those in use. The project keeps the others' names, for when undo brings one back."""
        ids = {self.active_class, *more}
        for id_ in self.feeding():
            image = self.images[id_]
            clicked = set(image.classes.tolist()) - {0}
            painted = image.painted_ids
            of_objects = (
                len(clicked) == 1 or len(painted) > MOST_CLASSES or self._choices.settings.objects
            )
            ids |= clicked | (
                painted if image.holds_classes or image.strokes or not of_objects else set()
            )
        return {k: self.style(k) for k in sorted(ids) if 0 < k < BACKGROUND_PAINT}

    def style(self, class_id: int) -> ClassStyle:
        return self._choices.classes.get(class_id) or default_style(class_id)

    def to_save(self) -> Project:
        """With the marks of missing images. A project reopens on its last image."""
        images = [i for i in self.in_project().values() if i.marked and i is not self.image]
        images += [*filter(None, [self.image]), *self._missing.values()]
        return replace(
            self._choices, images=images, classes={**self._choices.classes, **self.classes()}
        )

    def why_not_save(self) -> str:
        """Why `to_save` would lack some of the user's work, if it would."""
        groups = self._layers.groups
        users_images = (
            image for k, image in self.images.items() if k in groups and not groups[k].sample
        )
        if self._sample and any(image.marked for image in users_images):
            return "A sample is on show: choose one of your own images first."
        return self.blocked

    def read(self, readings: Mapping[str, Reading | str]) -> None:
        """Take in what each image's layers hold, or why they cannot be read."""
        before = self._readings
        self._readings = dict(readings)
        self.blocked = ""
        self.images = {k: image for k, image in self.images.items() if k in readings}
        for id_, reading in readings.items():
            group = self._layers.groups[id_]
            if isinstance(reading, Reading):
                image = self.images.get(id_)
                if image is None or reading is not before.get(id_):
                    fields = reading.fields
                    self._store(
                        id_, replace(image, **fields) if image else AnnotatedImage(**fields)
                    )
            elif id_ == self._layers.active:
                self.blocked = reading
            elif group.roles and not (group.sample or self._sample or self.blocked):
                self.blocked = f"On {self._layers.available[group.channels[0]].name!r}: {reading}"
        held = {layer for group in self._layers.groups.values() for layer in group.roles.values()}
        self._missing = {ids: image for ids, image in self._missing.items() if not ids & held}
        self._choose_used()

    def open(
        self,
        project: Project,
        images: Mapping[str, AnnotatedImage],
        missing: Mapping[frozenset[str], AnnotatedImage],
    ) -> None:
        """`missing` is keyed by the layers that hold each such image's marks."""
        if not self._sample:
            self._missing = dict(missing)
            for id_, image in self.in_project().items():
                self.images[id_] = replace(image, set_aside=image.set_aside or image.annotated)
        for id_, saved in images.items():
            held = {name: getattr(saved, name) for name in (*NOT_IN_LAYERS, *_ALSO_SAVED)}
            self._histories.pop(id_, None)
            self._store(id_, replace(self.images.get(id_, saved), **held))
        self._shared[self._sample] = replace(project, images=(), model=None)
        self._choose_used()

    def change(self, **values: Any) -> None:
        """Change fields of the project."""
        self._shared[self._sample] = replace(self._choices, **values)
        self.changed.emit()

    def change_image(self, **values: Any) -> None:
        """Change fields of the image on show that no layer holds."""
        if self.image:
            self._store(str(self._layers.active), replace(self.image, **values))
            self.changed.emit()

    def change_settings(self, **values: Any) -> None:
        settings = self._choices.settings
        if values.get("preset", settings.preset) != settings.preset:
            values = {"threshold": None, "weights": {}} | values  # both belong to one network
        if values.get("preset") == "custom":
            values = {"layers": settings.layers or STARTING_LAYERS} | values
        changed = settings.changed(**values)
        objects = self._choices.objects
        if objects and changed.objects != settings.objects:  # they belong to one way of splitting
            objects = {name: value for name, value in objects.items() if name in CHOSEN_BY_USER}
        self.change(settings=changed, objects=objects)

    def forget_fitted_settings(self) -> None:
        """Drop the object settings fitted to a count check, which suit only that model."""
        choices = self._choices
        if choices.learned_frames and choices.objects:
            kept = {name: value for name, value in choices.objects.items() if name not in FITTED}
            self.change(objects=kept, learned_frames=0)

    def learn_outlines(self, corrections: Corrections) -> None:
        """Switch to learned objects for the outlines that `corrections` fix. Undo switches back."""
        self._before_outlines[self._outlines_key(corrections)] = self._choices
        self.change_settings(objects=True)
        self.forget_fitted_settings()

    def choose_class(self, class_id: int) -> None:
        self.active_class = class_id
        self.changed.emit()

    def style_class(self, class_id: int, **values: str) -> None:
        self.change(
            classes={**self._choices.classes, class_id: self.style(class_id).changed(**values)}
        )

    def set_aside(self, id_: str, aside: bool) -> None:
        self.images[id_] = replace(self.images[id_], set_aside=aside)
        self._choose_used()

    def can_undo(self, by: int = -1) -> bool:
        history = self._histories.get(self._layers.active or "")
        return history is not None and history.can_move(by if self.image or by > 0 else 0)

    def undo(self, by: int = -1) -> None:
        """`by` 1 redoes."""
        if self.can_undo(by):
            image, contents = self._histories[str(self._layers.active)].move(
                by if self.image else 0
            )
            self._follow_outlines(self.images[str(self._layers.active)], image, by)
            self.put(contents, **{name: getattr(image, name) for name in NOT_IN_LAYERS})

    def _follow_outlines(self, now: AnnotatedImage, then: AnnotatedImage, by: int) -> None:
        """Undo or redo `learn_outlines`, if this step is the one that fixed the outlines."""
        earlier, later = (then, now) if by < 0 else (now, then)
        key = self._outlines_key(later.corrections)
        before = self._before_outlines.get(key)
        if before is None or key == self._outlines_key(earlier.corrections):
            return
        others = (image for id_, image in self.in_project().items() if id_ != self._layers.active)
        if by > 0:
            self.learn_outlines(later.corrections)
        elif all(image.corrections.fixed is None for image in others):
            self.change_settings(objects=before.settings.objects)
            # Settings that the user has changed since then keep their new values.
            objects = {**(before.objects or {}), **(self._choices.objects or {})}
            self.change(objects=objects, learned_frames=before.learned_frames)

    def _outlines_key(self, corrections: Corrections) -> Hashable:
        fixed = corrections.fixed
        return self._layers.active, None if fixed is None else fixed.digest()

    def put(self, contents: LayerContents, **values: Any) -> None:
        """Change layers and other fields of the image on show, as one step."""
        id_ = str(self._layers.active)
        self.images[id_] = replace(self.images[id_], **values)
        self.restored.emit(contents)
        self.changed.emit()

    def forget_history(self) -> None:
        self._histories.pop(self._layers.active or "", None)

    @property
    def _sample(self) -> str | None:
        group = self._layers.group
        return self._layers.active if group and group.sample else None

    @property
    def _choices(self) -> Project:
        return self._shared.get(self._sample) or self._shared.setdefault(self._sample, Project())

    def _store(self, id_: str, image: AnnotatedImage) -> None:
        self.images[id_] = image
        reading = self._readings[id_]
        if isinstance(reading, Reading):
            history = self._histories.setdefault(id_, History())
            clicks, *paint = image.annotations_key
            if "gold standard" not in reading.contents:
                paint = []  # what is painted on disk is not kept, and is napari's to undo
            key = clicks, *paint, image.corrections_key, image.object_clicks
            history.record(key, (image, reading.contents))

    def _choose_used(self) -> None:
        shown = self.image
        for id_, image in self.images.items():
            alike = not shown or image.image.channel_count == shown.image.channel_count
            used = id_ == self._layers.active or (alike and not image.set_aside)
            if used != image.used:
                self.images[id_] = replace(image, used=used)
        self.changed.emit()
