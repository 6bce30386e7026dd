"""What is worked out about the current model in the background, and asked of it by the user."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from psygnal import Signal

from napari_mmnn._gui.binding.pointer import Pointer
from napari_mmnn._gui.state.lane import Job, Lane, Post
from napari_mmnn._inspection import clicks, uncertainty
from napari_mmnn._inspection.landscape import Landscape, Measure, Weight, landscape
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._network import layers
from napari_mmnn._training import validation


class Summary(NamedTuple):
    """`evidence` is the range of the outputs, which a threshold moves within."""

    contributions: Sequence[clicks.Contribution] = ()
    evidence: tuple[float, float] | None = None


class Insights:
    """Everything here describes the model on show, and is dropped when that changes."""

    changed = Signal()
    probed = Signal(object)

    def __init__(self, pointer: Pointer, tasks: Lane, post: Post) -> None:
        self.pointer, self.bench, self.session = pointer, pointer.bench, pointer.session
        self.tasks = tasks
        self.summary = Summary()
        self.scores: tuple[dict[str, float] | None, dict[str, float] | None] | None = None
        self.landscape: Landscape | None = None
        self.lanes = self._summarising, self._probing = Lane(post), Lane(post)
        self._summarised: object = None
        self._fitted: object = None
        self.session.model_changed.connect(self._forget)
        self.session.outdated.connect(self._summarising.cancel)

    def summarise(self) -> None:
        """For when the overlay is done, so that it never waits for this."""
        model, sheet = self.session.model, self.bench.sheet
        if not (model and sheet) or self._summarised is model:
            return
        self._summarised, spec = model, model.spec

        def work(_job: Job) -> Summary:
            sample = clicks.image_sample(spec, sheet.image)
            evidence = layers.evidence(spec.network, sample)
            shares = clicks.contributions(spec, sample) if spec.prototypes else []
            return Summary(shares, (float(evidence.min()), float(evidence.max())))

        self._summarising.submit("Summarising", work, partial(self._set, "summary"))

    def probe(self, world: Sequence[float]) -> None:
        model, sheet, active = self.session.model, self.bench.sheet, self.bench.active
        if not (model and sheet and active) or self.bench.pending:
            return
        place = active.image.pixels(active.image.from_viewer(world, self.bench.viewer.dims))
        pixel = sheet.image.to_grid(np.floor(place + 0.5).astype(int))[0]
        if (pixel >= 0).all() and (pixel < sheet.image.grid).all():
            self._probing.submit(
                "Probing",
                lambda _: clicks.probe(
                    Predictor(model.spec, sheet.image, keep=True), pixel.tolist()
                ),
                self.probed.emit,
            )

    def suggest_click(self, done: Callable[[np.ndarray], None]) -> None:
        """`done` gets the place in the world, once the view is there."""
        model, sheet, active = self.session.model, self.bench.sheet, self.bench.active
        if not (model and sheet and active):
            return

        def work(job: Job) -> np.ndarray:
            lead = uncertainty.typical_lead(
                model.spec, clicks.image_sample(model.spec, sheet.image)
            )
            clicked = sheet.image.to_grid(np.rint(sheet.points).astype(int))
            return uncertainty.next_click(
                Predictor(model.spec, sheet.image, keep=True), lead, clicked, job.progress
            )

        def land(pixel: np.ndarray) -> None:
            if (
                sheet.image.grid == (self.bench.sheet and self.bench.sheet.image.grid)
                and active is self.bench.active
            ):
                done(self.pointer.go_to(active, pixel))

        self.tasks.submit("Looking for the most unsure place", work, land)

    def score(self) -> None:
        project, model = self.session.project, self.session.model
        if model is None:
            return
        # Held-back scores describe a way of training, so only a model trained that way gets them.
        as_trained = self.session.origin == "fitted" and not self.session.out_of_date

        def work(job: Job) -> tuple[Any, Any]:
            examples = project.examples()
            seen = validation.score_on_gold(
                model, examples, project.settings.gold_ids, job.progress
            )
            held = (
                validation.score_held_back(examples, project.settings, job.progress)
                if as_trained
                else None
            )
            job.progress(1, 1)
            return seen, held

        self.tasks.submit(
            "Scoring",
            work,
            lambda found: self._set("scores", found, self.session.model is model),
        )

    def map_landscape(self, weights: Sequence[Weight], measure: Measure) -> None:
        project, model = self.session.project, self.session.unvaried_model
        if model:
            self.tasks.submit(
                "Mapping the landscape",
                lambda job: landscape(
                    model, project.examples(), weights, measure, progress=job.progress
                ),
                lambda found: self._set("landscape", found, self.session.unvaried_model is model),
            )

    def preview(self, x: float, y: float) -> None:
        if self.landscape:
            model, accuracy = self.landscape.model_at(x, y)
            self.session.preview(model)
            self.session.notify(
                f"Preview of the weights ({x:.2f}, {y:.2f}): balanced accuracy "
                f"{100 * accuracy:.1f} % on training pixels."
            )

    def _forget(self) -> None:
        for lane in self.lanes:
            lane.cancel()
        self.scores = None
        if self._fitted is not self.session.unvaried_model:
            self._fitted, self.landscape, self.summary = (
                self.session.unvaried_model,
                None,
                Summary(),
            )
        self.changed.emit()

    def _set(self, name: str, value: object, still_valid: bool = True) -> None:
        if still_valid:
            setattr(self, name, value)
            self.changed.emit()
