"""What is worked out about the model in the background, and what is asked of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.jobs import Computed, Job, Post, Worker
from napari_mmnn._gui.state.layer_choices import LayerChoices
from napari_mmnn._gui.state.prediction import Prediction
from napari_mmnn._gui.state.status import Status
from napari_mmnn._gui.state.training import Training
from napari_mmnn._gui.state.view import View
from napari_mmnn._gui.state.viewport import in_memory
from napari_mmnn._inspection import clicks, uncertainty
from napari_mmnn._inspection.landscape import Landscape, Measure, Weight, landscape
from napari_mmnn._inspection.reasons import Reasons, reasons
from napari_mmnn._model.compatibility import input_warnings
from napari_mmnn._network import layers
from napari_mmnn._notices import Notice
from napari_mmnn._training import validation


class Summary(NamedTuple):
    """`evidence` is the range of the outputs. `warnings` say how the image is unusual."""

    contributions: Sequence[clicks.Contribution]
    evidence: tuple[float, float]
    warnings: Sequence[Notice]


class Inspection:
    """Each value is about the model and the image on show, and is dropped when either changes."""

    def __init__(
        self,
        training: Training,
        annotations: Annotations,
        layers: LayerChoices,
        view: View,
        status: Status,
        post: Post,
    ) -> None:
        self._training = training
        self._annotations = annotations
        self._layers = layers
        self._view = view
        self._status = status
        self.summary = Computed[Summary](post, "Summarising")
        self.probed = Computed[tuple[clicks.Probe, Reasons]](post, "Probing")
        self.scores = Computed[tuple[Any, Any]](post, "Scoring")
        self.landscape = Computed[Landscape](post, "Mapping the landscape")
        self.suggesting = Worker(post, "Finding where to click")
        self.spot: tuple[float, float] | None = None
        self._prediction: Prediction | None = None

    def update(self, prediction: Prediction | None) -> None:
        if prediction is not self._prediction:
            self._prediction = prediction
            self.probed.keep_for(None)
            self.suggesting.cancel()
        self.landscape.keep_for(self._training.base)
        for part in (self.summary, self.scores):
            part.keep_for(prediction)
        if prediction:
            annotated = self._annotations.image
            unseen = self._training.origin == "opened" or not (annotated and annotated.annotated)
            self.summary.follow(prediction, lambda _: _summary(prediction, unseen))

    def probe(self, pixel: Any) -> None:
        def work(_job: Job) -> tuple[clicks.Probe, Reasons]:
            return clicks.probe(prediction.predictor, pixel), reasons(prediction.predictor, pixel)

        prediction: Any = self._prediction
        if prediction and pixel:
            self.probed.request(pixel, work, keep=True)

    def suggest_click(self) -> None:
        prediction = self._prediction
        annotated = self._annotations.image
        if not (prediction and annotated):
            return

        def work(job: Job) -> np.ndarray:
            clicked = annotated.image.to_grid(np.rint(annotated.points).astype(int))
            return uncertainty.next_click(
                prediction.predictor, prediction.lead, clicked, job.progress
            )

        def land(pixel: np.ndarray) -> None:
            self._view.go_to(tuple(pixel.tolist()), "click here next")
            self._status.notify("The model is least sure in the yellow ring: click there.")

        self.suggesting.submit(work, land)

    def owner(self, example: int) -> str | None:
        """The id of the image behind one of the model's examples."""
        ids = self._annotations.feeding()
        training = self._training
        trusted = not training.out_of_date and training.origin == "fitted"
        return ids[example] if trusted and example < len(ids) else None

    def show_prototype(self, index: int) -> None:
        """Go to the pixel that a first-layer neuron stands for, and select its point."""
        for prototype in (
            self._training.model.spec.prototypes[index:][:1] if self._training.model else ()
        ):
            if owner := self.owner(prototype.example):
                self._layers.choose_image(self._layers.groups[owner].channels[0])
                self._view.go_to(prototype.place)
                if prototype.click is not None:
                    self._view.click_chosen.emit(prototype.click)

    def score(self) -> None:
        # Held-back scores describe a way of training, so only a model trained that way gets them.
        project = self._annotations.project
        model = self._training.model
        as_fitted = self._training.as_fitted

        def work(job: Job) -> tuple[Any, Any]:
            examples = project.examples()
            settings = project.settings
            seen = model and validation.score_on_gold(
                model, examples, settings.gold_ids, job.progress
            )
            held = (
                validation.score_held_back(examples, settings, job.progress) if as_fitted else None
            )
            job.progress(1, 1)
            return seen, held

        self.scores.request(self._prediction, work)

    def map_landscape(self, weights: Sequence[Weight], measure: Measure) -> None:
        project = self._annotations.project
        if model := self._training.base:
            self.landscape.request(
                model,
                lambda job: landscape(
                    model, project.examples(), weights, measure, progress=job.progress
                ),
            )

    def preview(self, spot: tuple[float, float] | None) -> None:
        """Show the weights at a place in the landscape; None goes back to the trained ones."""
        mapped = self.landscape.value
        self.spot = spot
        model, accuracy = mapped.model_at(*spot) if mapped and spot else (None, 0)
        self._training.show_preview(model)
        self._status.notify(
            f"A preview of the weights ({spot[0]:.2f}, {spot[1]:.2f}), which is never measured: "
            f"balanced accuracy {100 * accuracy:.1f} % on training pixels."
            if spot
            else ""
        )


def _summary(prediction: Prediction, unseen: bool) -> Summary:
    spec = prediction.model.spec
    sample = prediction.sample
    evidence = layers.evidence(spec.network, sample)
    return Summary(
        clicks.contributions(spec, sample) if spec.prototypes else [],
        (float(evidence.min()), float(evidence.max())),
        input_warnings(spec, prediction.image, unseen and in_memory(prediction.image)),
    )
