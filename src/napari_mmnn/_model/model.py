"""`Model`: feature recipe, network and decision rule."""

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._image.tiles import Progress
from napari_mmnn._image.view import Spacing, as_image
from napari_mmnn._measure import objects
from napari_mmnn._measure.objects import ObjectSettings
from napari_mmnn._model import file
from napari_mmnn._model.compatibility import mismatches
from napari_mmnn._model.prediction import Predictor, Responses
from napari_mmnn._model.spec import ModelSpec, Trajectory

if TYPE_CHECKING:
    import pandas as pd


class Model:
    """A trained classifier of pixels, from `fit` or `load`. It never changes.

    Its methods take an image (NumPy, dask, zarr or a multiscale list) with its `axes` and
    `spacing`, as `Example` does. Results have the image's axes less C, and are dask arrays
    where the image is lazy.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec

    def __repr__(self) -> str:
        widths = "-".join(str(len(layer.names)) for layer in self.spec.network)
        return f"<Model {self.spec.settings.get('preset', '')} {widths}, classes {self.classes}>"

    @property
    def classes(self) -> tuple[int, ...]:
        """The ids that `predict` can give, 0 first."""
        return (0, *self.spec.decision.classes)

    @property
    def weights(self) -> tuple[np.ndarray, ...]:
        """Each layer's (neurons, inputs) weights, read-only."""
        return tuple(layer.weights for layer in self.spec.network)

    @property
    def trajectories(self) -> tuple[Trajectory, ...]:
        """One for each start of the optimiser, each with `weights`, `objective` and `accuracy`."""
        return self.spec.trajectories

    @property
    def threshold(self) -> float:
        """The paper's ``T``: what an output must pass for its class to beat the background.

        Where the first layer is thresholded, as in the logical network, it is that threshold.
        """
        first = self.spec.first_threshold
        return self.spec.decision.threshold if first is None else first

    def with_threshold(self, threshold: float) -> "Model":
        """A copy with another threshold, and no retraining."""
        first, *rest = self.spec.network
        if self.spec.first_threshold is not None:
            first = first.changed(offsets=np.full(len(first.names), -threshold))
            return self._with(network=(first, *rest))
        return self._with(decision=self.spec.decision.changed(threshold=threshold))

    def with_objects(self, **settings: Any) -> "Model":
        """A copy that `measure` and batch runs turn into objects with these settings.

        They are `min_size` (pixels), `fill_holes`, `split` and `split_depth` (pixels).
        """
        return self._with(objects=ObjectSettings.checked(settings))

    def predict(
        self,
        image: Any,
        axes: str | None = None,
        *,
        spacing: Spacing = None,
        progress: Progress | None = None,
    ) -> Any:
        """The class id of each pixel: uint8, or uint16 for ids over 255."""
        predictor = self._predictor(image, axes, spacing)
        return predictor.result(Predictor.labels, self.spec.decision.ids.dtype, None, progress)

    def scores(self, image: Any, axes: str | None = None, *, spacing: Spacing = None) -> Any:
        """float32 (len(classes), ...): each class's lead over its strongest rival.

        It is positive where the class wins. It is no probability.
        """
        predictor = self._predictor(image, axes, spacing)
        return predictor.result(Predictor.scores, np.float32, len(self.classes))

    def responses(
        self, image: Any, axes: str | None = None, *, spacing: Spacing = None
    ) -> Mapping[str, Any]:
        """Neuron name to its float32 output image, in layer order."""
        # Not cached: they are computed later, and by then the image may have changed.
        return Responses(self._predictor(image, axes, spacing, keep=False))

    def measure(
        self, image: Any, axes: str | None = None, *, spacing: Spacing = None, labels: Any = None
    ) -> tuple[np.ndarray, "pd.DataFrame"]:
        """A uint32 image of object ids, and a table of their class, size, place and intensity.

        `labels` stands in for the prediction, such as after correcting it.
        """
        view = as_image(image, axes, spacing)
        objects.check_frame_size(view)
        labels = np.asarray(self.predict(view) if labels is None else labels)
        if labels.shape != view.label_shape or labels.dtype.kind not in "bui" or labels.min() < 0:
            raise MmnnError(f"The labels must be class ids of shape {view.label_shape}.")
        settings = self.spec.objects or ObjectSettings()
        return objects.find_objects(labels, view, settings, self.spec.class_name)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON; by convention the name ends in ``.mmnn.json``."""
        file.save_spec(self.spec, path)

    def _predictor(
        self, image: Any, axes: str | None, spacing: Spacing, keep: bool | None = None
    ) -> Predictor:
        view = as_image(image, axes, spacing)
        predictor = Predictor(self.spec, view, keep)
        for message in mismatches(self.spec, view, read_values=not view.lazy):
            warnings.warn(message, MmnnWarning, stacklevel=3)
        return predictor

    def _with(self, **values: Any) -> "Model":
        return Model(self.spec.changed(**values))


def load(path: str | PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote, with this release or an earlier one."""
    return Model(file.load_spec(path))
