"""The result of a click or a stroke, worked out while its button is still down."""

from collections.abc import Hashable
from dataclasses import replace

from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.jobs import Job, Post, Worker
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.view import View
from napari_mmnn._gui.state.viewport import window_on
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.tiles import map_on_cores, tiles
from napari_mmnn._project.annotated_image import AnnotatedImage
from napari_mmnn._project.project import Project
from napari_mmnn._training.auto.from_gold import is_enough
from napari_mmnn._training.gold import Gold
from napari_mmnn._training.monitor import Monitor


class Anticipation(Worker):
    """Nothing of it is shown. Marks that turn out as expected find their work done, by its key.

    So a wrong guess costs only time, and its `problem` is nobody's concern.
    """

    _prediction: Prediction | None = None

    def __init__(
        self, annotations: Annotations, training: Training, view: View, post: Post
    ) -> None:
        super().__init__(post, "Anticipating")
        self._annotations = annotations
        self._training = training
        self._view = view

    def expect(self, marked: AnnotatedImage) -> None:
        """`marked` is the image on show as it will be."""
        self.drop()
        project = self._annotations.project
        shown = self._annotations.image
        project = replace(project, images=[marked if x is shown else x for x in project.images])
        if self._annotations.blocked or not (self._training.live and _is_plain(project)):
            return
        fitted = self._training.expect(project)
        cache = self._training.cache
        seen = self._view.seen

        def work(job: Job) -> None:
            if is_enough(Gold(project.examples()), project.settings):
                return  # the user should see such a training, and be able to stop it
            model = project.finished(base := fitted(Monitor()))
            job.progress(0, 1)
            key = (base, model.threshold), marked.key
            prediction = self._prediction = Prediction(model, marked, cache, self._view, key)
            if seen and window_on(marked.image, seen).step == 1:
                list(map_on_cores(prediction.read, tiles(seen, prediction.tile), job.progress))

        self.submit(work, lambda _: None)

    def take(self, key: Hashable) -> Prediction | None:
        """The display goes on from the tiles that are done."""
        prediction = self._prediction
        self.drop()
        return prediction if prediction and prediction.key == key else None

    def drop(self) -> None:
        self.cancel()
        self._prediction = None


def _is_plain(project: Project) -> bool:
    """`auto` from clicks and strokes on one image, which is quick and has nothing to ask about."""
    settings = project.settings
    images = project.annotated
    if len(images) != 1 or settings.preset != "auto" or settings.objects or project.checked:
        return False
    strokes = isinstance(images[0].paint, SparseArray) and images[0].holds_classes
    return images[0].paint is None or (strokes and project.unpainted == "unknown")
