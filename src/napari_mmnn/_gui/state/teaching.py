"""Teaching the model with corrected objects, which happens only when the user asks for it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.counting import Counting
from napari_mmnn._gui.state.jobs import Post, Worker
from napari_mmnn._gui.state.status import Status
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.viewport import is_huge
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._objects.corrections import Keep
from napari_mmnn._project.annotated_image import BACKGROUND_PAINT, AnnotatedImage
from napari_mmnn._training.objects.from_corrections import Trial, try_learning

_FEWEST_EDITS = 2  # one to learn from, and one to test on


class Teaching(Worker):
    def __init__(
        self,
        annotations: Annotations,
        training: Training,
        counting: Counting,
        status: Status,
        post: Post,
    ) -> None:
        super().__init__(post, "Testing the corrections")
        self._annotations = annotations
        self._training = training
        self._counting = counting
        self._status = status

    def use_outlines(self) -> None:
        """The objects as they are become outlines to train on, and stay so on this image."""
        counted = self._counting.value
        if counted is None:
            return
        objects = counted.objects
        classes, corrections = objects.as_gold()
        by_hand = counted.table.index[counted.table["corrected"]]
        if points := [self._counting.pixel_in(number) for number in by_hand]:
            corrections = replace(corrections, edits=(Keep(points=points, teaches=False),))
        paint = np.where(classes == 0, BACKGROUND_PAINT, classes).astype(np.uint16)
        self._annotations.change_settings(objects=True)
        self._annotations.forget_fitted_settings()
        self._annotations.put({"accepted": SparseArray.of(paint)}, corrections=corrections)
        outside = "" if objects.regions is None else " Objects outside the regions are learned too."
        self._status.notify_after_update(
            "This image keeps its objects, and the model learns their outlines. Next, run the "
            f"folder on the Files tab.{outside}",
            error=False,
        )

    def why_not_learn(self) -> str:
        if not self._annotations.project.settings.objects:
            return "Tick 'Split touching objects' first."
        if self._training.origin == "opened":
            return "An opened model cannot learn more: click on objects to start a new one."
        edits = sum(len(image.corrections.unlearned) for image in self._corrected().values())
        if edits < _FEWEST_EDITS:
            return "First correct two or more of the model's objects. Slides are left out."
        return ""

    def learn_from_corrections(self) -> None:
        """Test that first, and do it only if it helps."""
        model = self._training.model
        if model is None:
            return
        corrected = self._corrected()
        images = [(annotated.image, annotated.marks) for annotated in corrected.values()]
        self.submit(
            lambda job: try_learning(model.spec, images, self._training.cache, job.progress),
            partial(self._conclude, corrected, self._training.base),
        )

    def _corrected(self) -> dict[str, AnnotatedImage]:
        """The images with new corrections of objects that the model found."""
        return {
            id_: annotated
            for id_, annotated in self._annotations.in_project().items()
            if annotated.used
            and annotated.corrections.unlearned
            and annotated.corrections.fixed is None
            and annotated.given_objects is None
            and not is_huge(annotated.image)
        }

    def _conclude(self, tried: Mapping[str, AnnotatedImage], model: object, trial: Trial) -> None:
        def keys(images: Mapping[str, AnnotatedImage]) -> dict[str, str]:
            return {id_: annotated.corrections_key for id_, annotated in images.items()}

        if model is not self._training.base or keys(tried) != keys(self._corrected()):
            self._status.notify("Your marks changed during the test: press the button again.", True)
            return
        where = "other images" if trial.on_other_images else "other corrections"
        result = (
            f"tested on {where}, errors went from {trial.errors_before} to {trial.errors_after}"
        )
        if not trial.helps:
            self._status.notify(
                f"Learning would not help ({result}), so the model is unchanged. Correct the whole "
                "image, then press 'Train on outlines'."
            )
            return
        for id_, annotated in tried.items():
            self._annotations.change_corrections(id_, annotated.corrections.as_lessons())
        self._status.notify_after_update(
            f"The model learns from your corrections ({result}). Other objects can change: check "
            "them, or press 'Undo'.",
            error=False,
        )
