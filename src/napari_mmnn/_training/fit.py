"""`fit`: the one way from examples to a model."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

from napari_mmnn._api.model import Model
from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.dinov2.weights import download_if_named
from napari_mmnn._image.tiles import Progress
from napari_mmnn._model.compatibility import input_warnings
from napari_mmnn._model.inputs import chosen_channels, inputs_of
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._training.annotations import Annotations
from napari_mmnn._training.auto.build import build_auto
from napari_mmnn._training.example import Example, with_view
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.objects.learn import learn_objects
from napari_mmnn._training.paper.presets import PresetBuilder
from napari_mmnn._training.settings import FitOptions, Settings, unused_settings, used_settings
from napari_mmnn._training.trained_on import count_annotations


def fit(
    example: Example | Iterable[Example],
    preset: str | Sequence[Mapping[str, Any]] = "auto",
    seed: int = 0,
    *,
    progress: Progress | None = None,
    **options: Unpack[FitOptions],
) -> Model:
    """Build a network from the examples' points, and train it on their gold standards.

    Parameters
    ----------
    example : Example or iterable of Example
        The annotated images.
    preset : str or list of dict
        "auto", "logical", "two-layer", "thresholded-join", "three-layer" or "four-layer"; or a
        custom architecture, one dict for each layer, with any of `width`, `similarity`,
        `strictness`, `activation`, `slope`, `offset`, `trained` and `weights`.
    seed : int
        The same seed repeats a run.
    progress : callable
        Called with (done, total) during training. Raise `KeyboardInterrupt` in it, or press
        Ctrl-C, to stop and keep the best weights so far.
    **options
        `channels` to segment on, `objects=True` to learn how to part objects that touch, and the
        features, activations and optimiser; docs/reference.md lists them all.

    Returns
    -------
    Model

    Examples
    --------
    >>> from skimage.data import coins
    >>> from napari_mmnn import Example, fit
    >>> example = Example(coins(), points=[[54, 335], [90, 300]], classes=[1, 0])
    >>> fit(example).classes
    (0, 1)
    >>> fit(example, "logical", radius=2).weights[0].shape[1]
    13
    """
    chosen = (
        {"preset": preset} if isinstance(preset, str) else {"preset": "custom", "layers": preset}
    )
    settings = Settings.checked({**options, **chosen, "seed": seed})
    warn_of_unused(settings, options)
    examples = as_examples(example)
    download_network(settings)
    return train(examples, settings, Monitor(progress))


def download_network(settings: Settings) -> None:
    """`train` never downloads, since the dock asks the user first."""
    download_if_named(used_settings(settings).network)


def warn_of_unused(settings: Settings, given: Iterable[str]) -> None:
    reasons = unused_settings(settings)
    for name in sorted(reasons.keys() & given):
        warnings.warn(
            f"The parameter {name!r} has no effect. {reasons[name]}", MmnnWarning, stacklevel=3
        )


def as_examples(example: Example | Iterable[Example]) -> list[Example]:
    examples = list(example) if isinstance(example, Iterable) else [example]
    if not examples or not all(isinstance(one, Example) for one in examples):
        raise MmnnError("Give an Example, or a list of them, such as Example(image, points=...).")
    return examples


def train(
    examples: Sequence[Example],
    settings: Settings,
    monitor: Monitor,
    keep: bool = False,
    cache: FeatureCache | None = None,
) -> Model:
    """With `keep`, the features of the annotated tiles are cached even for a large image."""
    settings = used_settings(settings)
    if settings.preset == "custom" and not settings.layers:
        raise MmnnError("A custom architecture needs layers: give at least two.")
    inputs = inputs_of(examples[0].view, settings.channels)
    chosen = []
    for number, example in enumerate(examples, 1):
        try:
            chosen.append(with_view(example, chosen_channels(inputs, example.view)))
        except MmnnError as error:
            raise MmnnError(f"Image {number} is unlike the first. {error}") from None
    spacing = {axis: step for axis, step in examples[0].spacing.items() if axis != "T"}

    def train_pixels(
        examples: Sequence[Example], settings: Settings, most_steps: int | None = None
    ) -> ModelSpec:
        annotations = Annotations(examples, settings, keep, cache)
        if settings.preset == "auto":
            spec = build_auto(annotations, monitor, most_steps=most_steps)
        else:
            spec = PresetBuilder(annotations, monitor).build()
        return spec.changed(inputs=inputs, spacing=spacing, skips_glass=True)

    if settings.objects:
        spec = learn_objects(chosen, settings, train_pixels, cache)
    else:
        spec = train_pixels(chosen, settings)
    spec = spec.changed(
        settings=settings.non_default(),
        trajectories=monitor.trajectories(),
        trained_on=count_annotations(examples, outlined=spec.is_from_outlines),
    )
    for number, example in enumerate(examples[1:], 2):
        for warning in input_warnings(spec, example.view, read_values=False):
            message = f"Image {number} is unlike the first. {warning.text}"
            warnings.warn(message, MmnnWarning, stacklevel=3)
    model = Model(spec)
    return model if settings.threshold is None else model.with_threshold(settings.threshold)
