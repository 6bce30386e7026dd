"""The result of a click, worked out while its button is still down."""

from collections.abc import Hashable
from dataclasses import replace

from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.jobs import Job, Post, Worker
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.viewport import is_huge
from napari_mmnn._image.tiles import map_on_cores, tiles
from napari_mmnn._image.view import Box
from napari_mmnn._project.annotated_image import AnnotatedImage


class Anticipation(Worker):
    """Nothing of it is shown. A click that turns out as expected finds its work done, by its key.

    So a wrong guess costs only time, and its `problem` is nobody's concern.
    """

    _prediction: Prediction | None = None

    def __init__(self, annotations: Annotations, training: Training, post: Post) -> None:
        super().__init__(post, "Anticipating")
        self._annotations, self._training = annotations, training

    def expect(self, clicked: AnnotatedImage, seen: Box) -> None:
        """`clicked` is the image on show as it will be."""
        self.drop()
        project, shown, cache = (
            self._annotations.project,
            self._annotations.image,
            self._training.cache,
        )
        project = replace(project, images=[clicked if x is shown else x for x in project.images])
        if (fitted := self._training.expect(project)) is None:
            return

        def work(job: Job) -> None:
            model = project.finished(base := fitted())
            job.progress(0, 1)
            prediction = Prediction(model, clicked, cache, ((base, model.threshold), clicked.key))
            self._prediction = prediction
            if seen and not is_huge(clicked.image):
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
