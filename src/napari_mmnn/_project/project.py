"""What a project holds, and the one way that a model is made from it."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from napari_mmnn._analysis.answers import improved
from napari_mmnn._api.model import Model
from napari_mmnn._errors import MmnnError
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._model.object_classes import ObjectClasses
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._objects.settings import WITHOUT_SPECKS, ObjectSettings
from napari_mmnn._project.annotated_image import AnnotatedImage, Unpainted
from napari_mmnn._project.sources import joint_fingerprint
from napari_mmnn._schema import Schema
from napari_mmnn._training.example import Example
from napari_mmnn._training.settings import JOINING, Settings

Origin = Literal["fitted", "opened"]


def new_project_id() -> str:
    return uuid.uuid4().hex


class ClassStyle(Schema):
    name: str = Field(max_length=200)
    colour: str = Field(pattern=r"^#[0-9a-fA-F]{6}$")


@dataclass(frozen=True, eq=False)
class Project:
    """`current` says that `model` belongs to just these annotations and settings.

    `objects` has the object settings that the user chose, over those that the model learned; it is
    None until they count. `relative_to` has the classes that areas are given as a share of.
    `learned_frames` is the number of count-check frames that `objects` were last fitted to.
    `id` is kept with the results of a batch, so that the dock replaces only this project's.
    """

    images: Sequence[AnnotatedImage] = ()
    classes: Mapping[int, ClassStyle] = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)
    unpainted: Unpainted = "unknown"
    objects: Mapping[str, Any] | None = None
    object_classes: ObjectClasses | None = None
    relative_to: tuple[int, ...] = ()
    learned_frames: int = 0
    model: Model | None = None
    current: bool = False
    origin: Origin = "fitted"
    id: str = field(default_factory=new_project_id)

    @property
    def annotated(self) -> list[AnnotatedImage]:
        return [image for image in self.images if image.annotated and image.used]

    @property
    def checked(self) -> list[AnnotatedImage]:
        return [image for image in self.images if image.answers and image.used]

    def examples(self, objects: bool | None = None) -> list[Example]:
        """With `objects`, which is otherwise the project's setting, corrections teach too."""
        corrections_teach = self.settings.objects if objects is None else objects
        examples = []
        for annotated in map(_present, self.annotated):
            corrections = annotated.corrections if corrections_teach else None
            try:
                example = Example(
                    annotated.image,
                    annotated.points,
                    annotated.classes,
                    annotated.gold(self.unpainted),
                    corrections=corrections or None,
                )
            except MmnnError as error:
                if len(self.annotated) == 1:
                    raise
                raise MmnnError(f"On {annotated.name!r}: {error}") from None
            examples.append(example)
        return examples

    def with_answers(self, model: Model, cache: FeatureCache | None = None) -> Model:
        """`model`, just fitted, as the answers of the spot checks improve it."""
        for annotated in map(_present, self.checked):
            model = _improved_by_check(model, annotated, cache)
        return model

    def object_settings(self, model: Model | None) -> ObjectSettings | None:
        learned = model.spec.objects if model else None
        if self.objects is None:
            return learned
        return (learned or WITHOUT_SPECKS).updated(**self.objects)

    def finished(self, model: Model) -> Model:
        """`model` with what needs no training: names, object settings and a chosen threshold."""
        names = {k: style.name for k, style in self.classes.items() if k in model.classes}
        kinds = sorted({prototype.class_id for prototype in model.spec.prototypes} - {0})
        if model.spec.settings.get("preset") in JOINING and self.classes.keys() >= set(kinds):
            names = {1: " or ".join(self.classes[k].name for k in kinds)}
        spec = model.spec.changed(
            class_names=names or model.spec.class_names,
            objects=self.object_settings(model),
            object_classes=self.object_classes,
        )
        if self.learned_frames:
            spec = spec.with_answers(count_check_frames=self.learned_frames)
        threshold = self.settings.threshold
        return Model(spec) if threshold is None else Model(spec).with_threshold(threshold)

    def work(self) -> dict[tuple[Path, int | None], dict[str, Any]]:
        """By file and scene, what a batch is to know of each image: an `ImageWork`'s fields."""
        work = {}
        for image in self.images:
            if not image.sources:
                continue
            source = image.sources[0]
            files = tuple(dict.fromkeys(part.parts[-1] for part in image.sources))
            is_one_file = len({(part.path, part.scene) for part in image.sources}) == 1
            if not is_one_file and len(files) == 1:
                continue  # no batch reads several scenes as one image
            count_check = image.current_count_check
            work[Path(source.path), source.scene] = {
                "corrections": image.corrections or None,
                "regions": image.measured_in,
                "instances": _sparse(image.given_objects),
                "instance_classes": image.given_classes,
                "axes": source.axes if is_one_file else None,
                "spot_check": image.current_spot_check if image.answers else None,
                "count_check": count_check if count_check and count_check.counted else None,
                "spacing": image.typed_spacing or None,
                "fingerprint": joint_fingerprint(image.sources),
                "files": () if is_one_file else files,
            }
        return work

    def reference_classes(self, model: Model) -> str | None:
        """`relative_to`, as the option of that name takes it."""
        known = [class_id for class_id in self.relative_to if class_id in model.classes]
        names = [str(class_id) if class_id else model.spec.class_name(0) for class_id in known]
        return ",".join(names) or None


def _improved_by_check(
    model: Model, annotated: AnnotatedImage, cache: FeatureCache | None
) -> Model:
    if annotated.check is None:
        return model
    predictor = Predictor(model.spec, annotated.image, cache=cache)
    return Model(improved(model.spec, annotated.check, lambda _: predictor))


def _sparse(ids: Any) -> SparseArray | None:
    return ids if ids is None or isinstance(ids, SparseArray) else SparseArray.of(ids)


def _present(image: AnnotatedImage) -> AnnotatedImage:
    if image.missing:
        raise MmnnError(
            f"The image {image.name!r} is missing: put its file back, or beside the project."
        )
    return image
