"""Everything that can be asked of `fit`. The descriptions are the dock's tooltips."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike
from pydantic import Field, field_validator

from napari_mmnn._features.discs import MAX_RADIUS
from napari_mmnn._network.layers import MAX_LAYERS, MAX_NEURONS, Activation, Similarity
from napari_mmnn._schema import Schema

Preset = Literal["auto", "logical", "two-layer", "thresholded-join", "three-layer", "four-layer"]
Optimiser = Literal["backpropagation", "finite-differences", "annealing", "none"]
Matrix = tuple[tuple[float, ...], ...]
JOINING = ("thresholded-join", "three-layer")
_ONLY_AUTO = "scale local network"
_AUTO_READS = {
    *("preset", "seed", "channels", "objects", "slicewise", "normalise", "gold_ids"),
    *("threshold", "steps", *_ONLY_AUTO.split()),
}


class LayerPlan(Schema):
    """One layer of a custom architecture."""

    width: int | None = Field(
        default=None,
        ge=1,
        le=MAX_NEURONS,
        description="Left out: one neuron a point in the first layer, else one a class.",
    )
    similarity: Similarity = Field(
        default="coincidence",
        description="'inner' is the ordinary inner product, and 'maximum' the paper's OR.",
    )
    strictness: float = Field(
        default=1, gt=0, le=100, description="D: the power of the Jaccard index."
    )
    activation: Activation = Field(
        default="linear", description="What the similarity passes through."
    )
    slope: float = Field(default=10, gt=0, le=1e9, description="a: the steepness of a sigmoid.")
    offset: float = Field(default=0, ge=-1e6, le=1e6, description="b: added before the activation.")
    trained: bool | None = Field(default=None, description="Left out: every layer but the first.")
    weights: Matrix | None = None


class Settings(Schema):
    preset: Literal[Preset, "custom"] = Field(
        default="auto",
        description="'auto' needs no parameters. The others are the paper's networks.",
    )
    layers: tuple[LayerPlan, ...] = Field(default=(), max_length=MAX_LAYERS)
    weights: dict[int, Matrix] = {}
    channels: tuple[int | str, ...] = Field(
        default=(),
        description="The channels to segment on, by name or by number from 0. Left out, all. "
        "Every channel is still measured.",
    )
    objects: bool = Field(
        default=False,
        description="Learn the objects' size and how to part those that touch, from clicks in "
        "their middles or from outlines.",
    )
    scale: int | None = Field(
        default=None,
        ge=1,
        le=16,
        description="How far 'auto' looks, in units of about 65 pixels: 1, 2, 4, 8 or 16. Left "
        "out, it is found from your annotations.",
    )
    local: bool = Field(
        default=True, description="A click also counts near itself, on its own image only."
    )
    network: str | None = Field(
        default=None,
        description="A pretrained network: 'dinov2', a folder with its weights, or an ONNX file "
        "whose feature maps are more inputs to the neurons.",
    )
    slicewise: bool = Field(
        default=False, description="Treat each slice of a stack on its own, in place of 3D filters."
    )
    normalise: bool | None = Field(
        default=None,
        description="Match each image's exposure and stain to the training images'. Left out, "
        "'auto' undoes a drift of up to about four times. On, any change, such as another bit "
        "depth. Turn it off where brightness is what you measure.",
    )
    gold_ids: Literal["auto", "classes", "objects"] = Field(
        default="auto",
        description="Whether the gold standard's ids are classes, or objects of a single class.",
    )
    features: Literal["discs", "multiscale"] = Field(
        default="discs",
        description="The paper's discs of raw values, or the filters that 'auto' uses.",
    )
    radius: int = Field(
        default=3,
        ge=0,
        le=MAX_RADIUS,
        description="r: the radius of the disc of values, in pixels.",
    )
    sort: bool = Field(
        default=True, description="Sort each disc's values, so direction does not matter."
    )
    colour: Literal["auto", "hsv", "rgb", "lab", "raw"] = Field(
        default="auto",
        description="'auto' is HSV for three channels, else raw values. Hue wraps at red, so use "
        "RGB or Lab for red objects.",
    )
    strictness: float = Field(
        default=5,
        gt=0,
        le=100,
        description="D: the higher, the closer a pixel must be to a prototype.",
    )
    slope: float = Field(
        default=5000, gt=0, le=1e9, description="a: the steepness of the sigmoids."
    )
    offset: float = Field(
        default=0, ge=-1, le=1, description="b: added to the similarity in a sigmoid."
    )
    threshold: float | None = Field(default=None, description="T: left out, it is chosen for you.")
    optimiser: Optimiser = Field(
        default="backpropagation",
        description="'finite-differences' is the paper's ascent; 'none' keeps the initial weights.",
    )
    objective: Literal["balanced", "A"] = Field(
        default="balanced",
        description="The paper's A sums over pixels and so favours the larger class; 'balanced' "
        "takes the mean of each class.",
    )
    train_first_layer: bool = Field(
        default=False,
        description="Let the first layer move away from the clicked pixels' features.",
    )
    starts: int | None = Field(
        default=None, ge=1, le=1000, description="P: the initial weights, then random starts."
    )
    steps: int | None = Field(
        default=None, ge=1, le=100_000, description="The most steps from a start."
    )
    rate: float = Field(default=0.05, gt=0, le=10, description="The size of a step.")
    difference: float = Field(default=0.01, gt=0, le=1, description="δw: the finite difference.")
    tolerance: float = Field(
        default=1e-6, ge=0, le=1, description="T_A: an ascent stops when A per pixel changes less."
    )
    subsample: int = Field(
        default=10,
        ge=1,
        le=1000,
        description="Train on one pixel in this many along Y and along X.",
    )
    seed: int = Field(default=0, ge=0, lt=2**32, description="The same seed repeats a run.")

    @field_validator("channels", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        several = isinstance(value, Iterable) and not isinstance(value, str)
        return () if value is None else value if several else (value,)

    @field_validator("network", mode="before")
    @classmethod
    def _path_as_text(cls, value: object) -> object:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    def non_default(self) -> dict[str, Any]:
        return {"preset": self.preset} | self.model_dump(mode="json", exclude_defaults=True)


class FitOptions(TypedDict, total=False):
    """The keywords of `fit`, for editors and type checkers. A test holds them to `Settings`."""

    channels: Sequence[int | str] | int | str | None
    objects: bool
    scale: int | None
    local: bool
    network: str | None
    slicewise: bool
    normalise: bool | None
    gold_ids: Literal["auto", "classes", "objects"]
    threshold: float | None
    steps: int | None
    weights: Mapping[int, ArrayLike]
    features: Literal["discs", "multiscale"]
    radius: int
    sort: bool
    colour: Literal["auto", "hsv", "rgb", "lab", "raw"]
    strictness: float
    slope: float
    offset: float
    optimiser: Optimiser
    objective: Literal["balanced", "A"]
    train_first_layer: bool
    starts: int | None
    rate: float
    difference: float
    tolerance: float
    subsample: int


def unused_settings(settings: Settings) -> dict[str, str]:
    """The settings that have no effect given the others, each with the reason."""
    if settings.preset == "auto":
        ignored = set(Settings.model_fields) - _AUTO_READS
        return dict.fromkeys(ignored, "'auto' needs no parameters: choose another network.")
    rules = [
        (True, "Only 'auto' has this.", _ONLY_AUTO),
        (settings.features != "discs", "Only discs have this.", "radius sort colour"),
        (
            settings.preset in ("logical", "four-layer"),
            "This network has no sigmoid.",
            "slope offset",
        ),
        (
            settings.preset == "custom",
            "Each layer sets its own.",
            "strictness slope offset train_first_layer",
        ),
        (settings.preset != "custom", "Only a custom network has these.", "layers"),
        (
            settings.optimiser != "finite-differences",
            "Only finite differences use this.",
            "difference tolerance",
        ),
        (settings.optimiser == "annealing", "Annealing chooses its own steps.", "rate"),
    ]
    return {name: reason for applies, reason, names in rules if applies for name in names.split()}


def used_settings(settings: Settings) -> Settings:
    """`settings` with those that have no effect put back to their defaults."""
    return Settings.checked(settings.model_dump(exclude=set(unused_settings(settings))))
