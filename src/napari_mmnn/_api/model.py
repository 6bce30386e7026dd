"""`Model`: feature recipe, network and decision rule. Its methods hand the work on."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from napari_mmnn._analysis.analysis import Analysis, AnalysisSettings
from napari_mmnn._analysis.answers import improved
from napari_mmnn._analysis.count_check import start_count_check
from napari_mmnn._analysis.marked_objects import improved_by_marks
from napari_mmnn._analysis.marks import Marks
from napari_mmnn._analysis.spot_check import Subject, start_check
from napari_mmnn._api.checks import CountCheck, SpotCheck
from napari_mmnn._areas.areas import Reference
from napari_mmnn._checks.checker import checked_seed
from napari_mmnn._checks.frames.checker import check_frame_count
from napari_mmnn._checks.pixels.record import MAX_ANSWERS
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress
from napari_mmnn._image.view import Image, Spacing, as_image, checked_points
from napari_mmnn._model import file
from napari_mmnn._model.compatibility import input_warnings
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.object_classes import learn_object_classes
from napari_mmnn._model.prediction import Predictor, Responses
from napari_mmnn._model.spec import ModelSpec, Trajectory
from napari_mmnn._notices import Notice, NoticeKind, emit_warnings
from napari_mmnn._objects import ObjectSettings
from napari_mmnn._objects.counted import Objects

if TYPE_CHECKING:
    import pandas as pd

MAX_DRAWN_PIXELS = 2**28  # the object ids of a larger lazy image stay lazy


class Model:
    """A trained classifier of pixels, from `fit` or `load`. It never changes.

    Its methods take an image with its `axes` and `spacing`, as `Example` does. Results have the
    image's axes less C, and are dask arrays where the image is lazy.

    Examples
    --------
    >>> from skimage.data import coins
    >>> from napari_mmnn import Example, fit
    >>> model = fit(Example(coins(), points=[[54, 335], [90, 300]], classes=[1, 0]))
    >>> model.classes
    (0, 1)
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
    def object_settings(self) -> dict[str, Any]:
        """What `with_objects` can change, as it was set or as `fit` learned it."""
        return (self.spec.objects or ObjectSettings()).model_dump()

    @property
    def threshold(self) -> float:
        """The paper's ``T``: what an output must pass for its class to beat the background.

        Where the first layer is thresholded, as in the logical network, it is that threshold.
        """
        first = self.spec.first_threshold
        return self.spec.decision.threshold if first is None else first

    def with_threshold(self, threshold: float) -> "Model":
        """A copy with another threshold, and no retraining.

        Parameters
        ----------
        threshold : float
            See `threshold`.

        Returns
        -------
        Model

        Examples
        --------
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> model = fit(Example(coins(), [[54, 335], [90, 300]], [1, 0]))
        >>> model.with_threshold(0.1).threshold
        0.1
        """
        first, *rest = self.spec.network
        if self.spec.first_threshold is not None:
            first = first.changed(offsets=np.full(len(first.names), -threshold))
            return self._with(network=(first, *rest))
        return self._with(decision=self.spec.decision.changed(threshold=threshold))

    def with_objects(self, **settings: Any) -> "Model":
        """A copy that `measure` and batch runs turn into objects with these settings.

        Parameters
        ----------
        **settings
            Such as `min_size` (pixels), `fill_holes`, `split` and `exclude_border`, which
            docs/objects.md lists, and `ring`, `inside` and `skeleton` (docs/measurements.md).
            Give all of them in one call: a second call resets
            the settings that it does not name, unless `fit` learned the objects.

        Returns
        -------
        Model

        Examples
        --------
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> model = fit(Example(coins(), [[54, 335], [90, 300]], [1, 0]))
        >>> _, table = model.with_objects(min_size=300).measure(coins())
        >>> bool(table["pixels"].min() >= 300)
        True
        """
        learned = self.spec.objects
        if learned is not None and learned.radius is not None:
            return self._with(objects=learned.updated(**settings))
        return self._with(objects=ObjectSettings.checked(settings))

    def with_object_classes(
        self,
        image: Any,
        points: ArrayLike,
        classes: Sequence[str],
        axes: str | None = None,
        *,
        spacing: Spacing = None,
        instances: Any = None,
        intensities: Any = None,
    ) -> "Model":
        """A copy whose `measure` also classes each object, from a few examples of each kind.

        Parameters
        ----------
        image, axes, spacing
            As for `Example`.
        points : (n, axes other than C) array_like
            Each inside an object.
        classes : sequence of str
            The kind of each point's object, such as "positive" or "negative".
        instances, intensities
            As for `measure`.

        Returns
        -------
        Model

        Examples
        --------
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> model = fit(Example(coins(), [[54, 335], [124, 45], [90, 300]], [1, 1, 0]))
        >>> model = model.with_object_classes(coins(), [[54, 335], [124, 45]], ["large", "small"])
        >>> sorted(set(model.measure(coins())[1]["object class"]))
        ['large', 'small']
        """
        view = as_image(image, axes, spacing)
        places = view.to_grid(checked_points(points, view))
        marks = Marks(instances=instances, intensities=intensities)
        analysis = Analysis(self.spec, view, marks)
        emit_warnings(analysis.input_warnings if instances is None else [])
        learned, warnings = learn_object_classes([(analysis.objects, places, list(classes))])
        emit_warnings(warnings)
        return self._with(object_classes=learned)

    def predict(
        self,
        image: Any,
        axes: str | None = None,
        *,
        spacing: Spacing = None,
        progress: Progress | None = None,
    ) -> Any:
        """The class of each pixel.

        Parameters
        ----------
        image, axes, spacing
            As for `Example`.
        progress : callable, optional
            Called with (done, total).

        Returns
        -------
        array
            Class ids: uint8, or uint16 for ids over 255.

        Examples
        --------
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> model = fit(Example(coins(), [[54, 335], [90, 300]], [1, 0]))
        >>> int(model.predict(coins())[54, 335])
        1
        """
        predictor = Predictor(self.spec, self._input(as_image(image, axes, spacing)))
        return predictor.result(Predictor.labels, self.spec.decision.ids.dtype, None, progress)

    def probabilities(self, image: Any, axes: str | None = None, *, spacing: Spacing = None) -> Any:
        """The probability of each class at each pixel. The likeliest is that of `predict`.

        Parameters
        ----------
        image, axes, spacing
            As for `Example`.

        Returns
        -------
        array
            float32, with `classes` along a new first axis, along which it sums to 1.

        Examples
        --------
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> model = fit(Example(coins(), [[54, 335], [90, 300]], [1, 0]))
        >>> model.probabilities(coins()).shape
        (2, 303, 384)
        """
        predictor = Predictor(self.spec, self._input(as_image(image, axes, spacing)))
        return predictor.result(Predictor.probabilities, np.float32, len(self.classes))

    def scores(self, image: Any, axes: str | None = None, *, spacing: Spacing = None) -> Any:
        """Each class's lead over its strongest rival, which is positive where the class wins.

        Parameters
        ----------
        image, axes, spacing
            As for `Example`.

        Returns
        -------
        array
            float32, with `classes` along a new first axis. It is no probability.

        Examples
        --------
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> model = fit(Example(coins(), [[54, 335], [90, 300]], [1, 0]))
        >>> (model.scores(coins())[:, 54, 335] > 0).tolist()
        [False, True]
        """
        predictor = Predictor(self.spec, self._input(as_image(image, axes, spacing)))
        return predictor.result(Predictor.scores, np.float32, len(self.classes))

    def responses(
        self, image: Any, axes: str | None = None, *, spacing: Spacing = None
    ) -> Mapping[str, Any]:
        """What every neuron gives at each pixel.

        Parameters
        ----------
        image, axes, spacing
            As for `Example`.

        Returns
        -------
        mapping
            Neuron name to float32 image, in layer order. Each is computed when it is asked for.

        Examples
        --------
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> model = fit(Example(coins(), [[54, 335], [90, 300]], [1, 0]))
        >>> model.responses(coins())["prototype 1"].shape
        (303, 384)
        """
        view = self._input(as_image(image, axes, spacing))
        # Not cached: they are computed later, and by then the image may have changed.
        return Responses(Predictor(self.spec, view, keep=False))

    def measure(
        self,
        image: Any,
        axes: str | None = None,
        *,
        spacing: Spacing = None,
        labels: Any = None,
        instances: Any = None,
        intensities: Any = None,
        regions: Any = None,
        progress: Progress | None = None,
    ) -> tuple[Any, "pd.DataFrame"]:
        """Find the objects, and measure each in every channel.

        The objects need not add up to what `areas` gives, which counts classified pixels:
        filters leave objects out, and learned outlines are smoothed and fitted to each object.

        Parameters
        ----------
        image, axes, spacing
            As for `Example`.
        labels : array, optional
            Class ids that stand in for the prediction, such as after correcting it. If they
            differ from the prediction, they also replace learned outlines, with a warning.
        instances : array, optional
            An id for each object, 0 elsewhere, such as from another tool or `read_objects`.
        intensities : array, optional
            Another image on the same grid, whose channels are measured in place of `image`'s.
        regions : array, list or mapping, optional
            As for `areas`. Objects outside them are left out.
        progress : callable, optional
            Called with (done, total).

        Returns
        -------
        ids : array
            uint32, 0 outside the objects. A dask array for a lazy image past 268 Mpx.
        table : pandas.DataFrame
            A row for each object, with its class, place, size, shape and intensities.

        Examples
        --------
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> model = fit(Example(coins(), [[54, 335], [90, 300]], [1, 0]))
        >>> ids, table = model.measure(coins())
        >>> int(table["pixels"].sum()) == int((ids > 0).sum())
        True
        """
        marks = Marks(regions, labels=labels, instances=instances, intensities=intensities)
        analysis = Analysis(self.spec, as_image(image, axes, spacing), marks, progress=progress)
        ids = _ids_as_array(analysis.objects)
        table = analysis.object_table.copy()
        emit_warnings(analysis.object_warnings)
        return ids, table

    def areas(
        self,
        image: Any,
        axes: str | None = None,
        *,
        spacing: Spacing = None,
        regions: Any = None,
        relative_to: Reference = None,
        labels: Any = None,
        progress: Progress | None = None,
    ) -> "pd.DataFrame":
        """The area (in 3D, the volume) and the fraction of each class, in an image of any size.

        Parameters
        ----------
        image, axes, spacing
            As for `Example`.
        regions : array, list or mapping, optional
            An integer image that is 0 outside, or polygons of (y, x) vertices, in a list or by
            name. Left out, the whole image is one region.
        relative_to : int, str or several, optional
            Classes, by id or name. Fractions are then of their area together, not of the region.
        labels : array, optional
            Class ids that stand in for the prediction, such as after correcting it.
        progress : callable, optional
            Called with (done, total).

        Returns
        -------
        pandas.DataFrame
            A row for each `region`, time point and `class`, with `pixels`, the calibrated size
            and `fraction`. Pixels that are NaN are counted apart, with a warning.

        Examples
        --------
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> model = fit(Example(coins(), [[54, 335], [90, 300]], [1, 0]))
        >>> top = [(0, 0), (0, 300), (100, 300), (100, 0)]
        >>> table = model.areas(coins(), regions={"top": top})
        >>> table["class"].tolist(), int(table["pixels"].sum())
        ([0, 1], 30000)
        """
        analysis = Analysis(
            self.spec,
            as_image(image, axes, spacing),
            Marks(regions, labels=labels),
            AnalysisSettings.of(self.spec, relative_to),
            progress=progress,
        )
        emit_warnings(analysis.area_warnings)
        return analysis.areas

    def spot_check(
        self,
        image: Any,
        ask: Callable[[tuple[int, ...]], int | str | None],
        axes: str | None = None,
        *,
        count: int = 50,
        seed: int = 0,
        spacing: Spacing = None,
        regions: Any = None,
        relative_to: Reference = None,
        labels: Any = None,
        progress: Progress | None = None,
    ) -> SpotCheck:
        """Correct the areas, and give each a 95 % interval, by asking about a few pixels.

        Parameters
        ----------
        image, axes, spacing
            As for `Example`.
        ask : callable
            Gets a pixel's coordinates, one for each axis but C. It returns the pixel's true class,
            by id or name, or None for "can't tell". Raise `KeyboardInterrupt` in it to stop early.
        count : int
            How many pixels to ask about. Four times as many halve the interval.
        seed : int
            The same seed and answers repeat a check.
        regions, relative_to, labels, progress
            As for `areas`.

        Returns
        -------
        SpotCheck
            With the tables `areas` and `pooled`, the `answers`, and an improved `model`.

        Examples
        --------
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> model = fit(Example(coins(), [[54, 335], [90, 300]], [1, 0]))
        >>> bright = coins() > 120  # stands in for a person who looks at each pixel
        >>> check = model.spot_check(coins(), lambda point: int(bright[point]))
        >>> low, high = check.areas.set_index("class").loc[1, ["low", "high"]]
        >>> bool(0 < low < high < 1)
        True
        """
        if not callable(ask):
            raise MmnnError("`ask` must be a function that gives the class of a pixel.")
        if not isinstance(count, int | np.integer) or not 1 <= count <= MAX_ANSWERS:
            raise MmnnError(f"The count {count!r} is not valid: give 1 to {MAX_ANSWERS:,}.")
        predictor = Predictor(self.spec, self._input(as_image(image, axes, spacing), read_all=True))
        subject = Subject(predictor.image, regions, labels, predictor=predictor)
        checker = start_check(
            self.spec, [subject], relative_to=relative_to, seed=seed, progress=progress
        )
        checker.ask_until(count, lambda question: ask(question.point))
        emit_warnings(Notice(NoticeKind.CHECK, text) for text in checker.warnings())
        return SpotCheck(
            areas=checker.table(),
            pooled=checker.pooled(),
            answers=tuple((question.point, given) for question, given in checker.answers),
            model=Model(improved(self.spec, checker.record, lambda _: predictor)),
        )

    def count_check(
        self,
        image: Any,
        ask: Callable[[tuple[slice, ...]], object],
        axes: str | None = None,
        frames: int = 20,
        seed: int = 0,
        *,
        spacing: Spacing = None,
        regions: Any = None,
        instances: Any = None,
        intensities: Any = None,
        progress: Progress | None = None,
    ) -> CountCheck:
        """Correct the counts, and give each a 95 % interval, from the objects in a few frames.

        Parameters
        ----------
        image, axes, spacing
            As for `Example`.
        ask : callable
            Gets a frame, as a slice for each axis but C. It returns the middles of the objects
            there, as an (objects, axes) array in the image's pixels; or a dict of such arrays by
            class or by class of object; or None for "can't tell". A middle counts if ``start <=
            middle < stop`` along each axis. Raise `KeyboardInterrupt` in it to stop early.
        frames : int
            How many frames to ask about, at most. Each holds about six objects.
        seed : int
            The same seed and answers repeat a check.
        regions, instances, intensities, progress
            As for `measure`.

        Returns
        -------
        CountCheck
            With the tables `counts` and `pooled`, `exact`, and an improved `model`.

        Examples
        --------
        >>> import numpy as np
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> image = coins()[:160, :125]
        >>> model = fit(Example(image, [[54, 44], [90, 70]], [1, 0])).with_objects(min_size=50)
        >>> middles = np.array([[54, 44], [56, 100], [124, 45], [125, 102]])  # a person's clicks
        >>> check = model.count_check(image, lambda frame: middles)
        >>> int(check.pooled["objects"][0]), check.exact
        (4, True)
        """
        if not callable(ask):
            raise MmnnError("`ask` must be a function that gives the objects in a frame.")
        check_frame_count(frames)
        seed = checked_seed(seed)
        view = as_image(image, axes, spacing)
        marks = Marks(regions=regions, instances=instances, intensities=intensities)
        analysis = Analysis(self.spec, view, marks, progress=progress)
        emit_warnings(analysis.object_warnings)
        checker = start_count_check(analysis, seed)
        checker.aim_for(frames)
        checker.ask_until(frames, lambda frame: ask(frame.slices))
        emit_warnings(Notice(NoticeKind.CHECK, text) for text in checker.warnings())
        spec = self.spec
        if instances is None:
            spec = improved_by_marks(spec, checker.record, lambda _: view, intensities=intensities)
        return CountCheck(checker.table(), checker.pooled(), checker.exact, Model(spec))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON, for `load` and for ``mmnn predict``.

        Parameters
        ----------
        path : str or path
            By convention the name ends in ``.mmnn.json``.

        Examples
        --------
        >>> from skimage.data import coins
        >>> from napari_mmnn import Example, fit
        >>> fit(Example(coins(), [[54, 335], [90, 300]], [1, 0])).save("coins.mmnn.json")
        """
        file.save_spec(self.spec, path)

    def _input(self, image: Image, read_all: bool = False) -> Image:
        """The channels that the model reads, after a warning for each way they are unusual.

        A lazy image's values are looked at only if the caller is about to `read_all` of them.
        """
        read_values = read_all or not image.lazy
        emit_warnings(input_warnings(self.spec, image, read_values), stacklevel=3)
        return model_input(self.spec, image)

    def _with(self, **values: Any) -> "Model":
        return Model(self.spec.changed(**values))


def _ids_as_array(objects: Objects) -> object:
    """The object ids as a NumPy array, or as a dask array if a lazy image is very large."""
    ids = objects.ids
    if not (objects.image.lazy and ids.size > MAX_DRAWN_PIXELS):
        return np.asarray(ids)
    import dask.array as da

    chunks = [1024 if axis in "YX" else 1 for axis in objects.image.label_axes]
    return da.from_array(ids, chunks, name=False, meta=np.empty((0,) * ids.ndim, ids.dtype))


def load(path: str | PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote, with this release or an earlier one.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Model

    Examples
    --------
    >>> from skimage.data import coins
    >>> from napari_mmnn import Example, fit, load
    >>> fit(Example(coins(), [[54, 335], [90, 300]], [1, 0])).save("coins.mmnn.json")
    >>> load("coins.mmnn.json").classes
    (0, 1)
    """
    return Model(file.load_spec(path))
