"""Everything that a model holds, which is also the content of its file."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import expit, logit

from napari_mmnn._features.discs import Discs
from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._model.context import CONTEXT_LAYER, NAME_PREFIX, Context
from napari_mmnn._model.decision import Decision
from napari_mmnn._model.local import Local
from napari_mmnn._model.object_classes import ObjectClasses
from napari_mmnn._model.trained_on import TrainedOn
from napari_mmnn._network import layers
from napari_mmnn._network.layers import Network, NeuronLayer
from napari_mmnn._objects import ObjectSettings
from napari_mmnn._objects.splitting import Splitting
from napari_mmnn._schema import Numbers, Schema

UNLIKENESS_PERCENTILES = (50, 90, 99)
_STEEP_PART = 4.0


class Prototype(Schema):
    """The pixel that a first-layer neuron stands for; `place` is along T, Z, Y and X.

    `click` counts within its example, and is None for a pixel found in the gold standard.
    """

    class_id: int = Field(ge=0)
    example: int = Field(ge=0)
    click: int | None
    place: tuple[int, int, int, int]


class Trajectory(Schema):
    """An optimiser's steps from one start.

    `weights` is (steps, trained weights): those of the trained layers in order, row by row, less
    the masked ones. It has no columns where that would be too many numbers to save.
    `accuracy` is balanced accuracy on the training sample, at the best threshold.
    """

    objective: Numbers
    accuracy: Numbers
    weights: Numbers

    @model_validator(mode="after")
    def _one_row_a_step(self) -> Self:
        if self.weights.ndim != 2 or {self.objective.shape, self.accuracy.shape} != {
            self.weights.shape[:1]
        }:
            raise ValueError("a trajectory should have one row for each step")
        return self


class Inputs(Schema):
    """What the training images were like, before any channels were chosen; empty where unknown.

    `chosen` indexes the channels that the features read, in their order; None stands for all.
    `channel_names` has a name for each of the `channel_count` channels, chosen or not.
    """

    axes: str = Field(default="", pattern=r"^[TCZYX]{0,5}$")
    unit: str | None = None
    channel_count: int | None = Field(default=None, ge=1)
    channel_names: tuple[str, ...] = ()
    chosen: tuple[Annotated[int, Field(ge=0)], ...] | None = None

    @model_validator(mode="after")
    def _channels_agree(self) -> Self:
        count = self.channel_count
        if count and (
            len(self.channel_names) not in (0, count) or max(self.chosen or [0]) >= count
        ):
            raise ValueError("the channels' names and the chosen channels should fit their number")
        return self


class ModelSpec(Schema):
    """`settings` records what was asked of `fit`; prediction does not read it.

    `stopped` says that training was stopped early. `usual_unlikeness` holds the training images'
    `UNLIKENESS_PERCENTILES` of `unlikeness`, or nothing where they were not measured.
    `resamples` says that an image of another known pixel size is brought to `spacing`.
    """

    settings: dict[str, Any] = {}
    stopped: bool = False
    trained_on: TrainedOn | None = None  # unknown for models saved before format 3
    inputs: Inputs = Inputs()
    usual_unlikeness: tuple[float, ...] = ()
    class_names: dict[int, str] = {}
    spacing: dict[str, Annotated[float, Field(gt=0)]] = {}
    resamples: bool = False
    skips_glass: bool = False  # not before format 3, so that older models keep their very scores
    decision: Decision
    objects: ObjectSettings | None = None
    middle_score: float = Field(default=0.5, gt=0)  # what learned objects usually score inside
    depth: "ModelSpec | None" = None  # how deep in an object a pixel lies; not for a `splitting`
    splitting: Splitting | None = None  # for planes; older models split by the saddles' depth
    object_classes: ObjectClasses | None = None
    prototypes: tuple[Prototype, ...]
    features: Discs | Multiscale = Field(discriminator="kind")
    network: Network
    context: Context | None = None
    local: tuple[Local, ...] = ()
    trajectories: tuple[Trajectory, ...] = ()

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        layers.check_network(self.network, self.features.size)
        if len(self.network[-1].names) != len(self.decision.classes):
            raise ValueError("the last layer should have one neuron for each class but background")
        if len(self.prototypes) not in (0, len(self.network[0].names)):
            raise ValueError("each first-layer neuron should have one prototype")
        if self.network[-1].activation == "sigmoid" and not 0 < self.decision.threshold < 1:
            raise ValueError("the threshold of a sigmoid output should lie between 0 and 1")
        shape = len(self.network[0].names), len(self.decision.classes)
        if any(max(t.neurons) >= shape[0] or t.weights.shape[1] != shape[1] for t in self.local):
            raise ValueError("each local term should have a neuron, and a weight for each output")
        if self.context and (
            max(self.context.prototypes) >= len(self.prototypes)
            or self.context.filter_weights.shape[1] > shape[0]
            or self.context.offsets.size != len(self.decision.ids)
        ):
            raise ValueError("the context neurons should have the model's prototypes and classes")
        return self

    @property
    def scale(self) -> int:
        """By how much the image is binned in the plane before it is filtered."""
        return self.features.scale

    @property
    def first_threshold(self) -> float | None:
        """Where the first layer is thresholded, as in the logical network, that threshold."""
        first = self.network[0]
        if first.activation != "step" or first.offsets is None:
            return None
        return float(-first.offsets[0])

    @property
    def neuron_names(self) -> dict[int, tuple[str, ...]]:
        """By the number of their layer. The context neurons, if any, follow the first layer."""
        first, *rest = enumerate(layer.names for layer in self.network)
        context = [(CONTEXT_LAYER, self.context.layer.names)] if self.context else []
        return dict([first, *context, *rest])

    def check_files(self) -> None:
        """Raises `MmnnError` if the file of a pretrained network is missing or has changed."""
        self.features.check_files()
        if self.context:
            self.context.features.weights()

    def class_name(self, class_id: int) -> str:
        return self.class_names.get(class_id, f"class {class_id}" if class_id else "background")

    def title(self, neuron: str) -> str:
        """A neuron's name for showing: its class comes first, as the user named it."""
        if neuron.startswith(NAME_PREFIX):
            return NAME_PREFIX + self.title(neuron.removeprefix(NAME_PREFIX))
        if match := re.fullmatch(r"(prototype \d+|output) (?:of|for) class (\d+)", neuron):
            # A joining network's one class is not that of its prototypes.
            named = len(self.decision.classes) > 1
            owner = self.class_name(int(match[2])) if named else f"class {match[2]}"
            return f"{owner} {match[1]}"
        return neuron

    def margins(self, features: np.ndarray) -> np.ndarray:
        """(outputs, pixels): how far each output is past the threshold, towards the object."""
        return self.margins_after(self.network[0].compare(features))

    def margins_after(self, first: np.ndarray) -> np.ndarray:
        """`margins`, from the first layer's comparisons."""
        cut = np.float32(cut_of(self.network[-1], self.decision.threshold))
        evidence = self.network[-1].evidence(layers.last_comparison(self.network, first))
        margins = evidence - cut if self.decision.orientation > 0 else cut - evidence
        if self.decision.bias:
            margins += np.array(self.decision.bias, np.float32)[:, None]
        return margins

    def likeness(self, features: np.ndarray) -> np.ndarray:
        """(prototypes, n) coincidence, on one scale whatever the first layer's own settings."""
        plain = self.network[0].unchecked(similarity="coincidence", strictness=1.0, offsets=None)
        return plain.compare(features)

    def unlikeness(self, features: np.ndarray) -> np.ndarray:
        """(n,): 0 for a pixel that equals a prototype, and towards 1 for one unlike them all."""
        return np.asarray(1 - self.likeness(features).max(axis=0))

    def with_usual_unlikeness(self, features: np.ndarray) -> "ModelSpec":
        levels = np.percentile(self.unlikeness(features), UNLIKENESS_PERCENTILES)
        return self.changed(usual_unlikeness=levels.tolist())

    def with_answers(self, spot_check_answers: int = 0, count_check_frames: int = 0) -> "ModelSpec":
        """A copy whose record of its training has these answers too. Unknown stays unknown."""
        if self.trained_on is None:
            return self
        record = self.trained_on.changed(
            spot_check_answers=self.trained_on.spot_check_answers + spot_check_answers,
            count_check_frames=self.trained_on.count_check_frames + count_check_frames,
        )
        return self.changed(trained_on=record)

    @property
    def is_from_outlines(self) -> bool:
        """Whether its objects were learned from outlines, and not from clicks."""
        return self.depth is not None or (self.splitting is not None and self.splitting.outlined)

    def identity(self) -> str:
        """JSON that is equal for two specs if they are the same model.

        It leaves out what format 3 added to every model, so that the results of an older model
        still belong to it when it is trained again.
        """
        added = {"trained_on", "skips_glass"}
        if self.splitting is None:
            added.add("splitting")
        return self.model_dump_json(exclude=dict.fromkeys(added, True) | {"depth": added})

    def with_bias(self, extra: Sequence[float]) -> "ModelSpec":
        """A copy in which each output's margin is greater by its entry of `extra`."""
        bias = np.add(self.decision.bias or 0, extra, dtype=float)
        return self.changed(decision=self.decision.changed(bias=bias.tolist()))


def cut_of(layer: NeuronLayer, threshold: float) -> float:
    """A threshold on the layer's output, on the scale of its evidence."""
    return float(logit(threshold)) if layer.activation == "sigmoid" else threshold


def with_cut(network: Network, cut: float) -> tuple[Network, float]:
    """The network and its threshold, for a cut on its evidence.

    Where the cut lies on a sigmoid's flat tail, the sigmoid moves there instead (the paper's b),
    so that its output still shows the decision.
    """
    last = network[-1]
    if last.activation != "sigmoid":
        return network, cut
    if abs(cut) <= _STEEP_PART:
        return network, float(expit(cut))
    offsets = np.zeros(len(last.names)) if last.offsets is None else last.offsets
    return (*network[:-1], last.changed(offsets=offsets - cut / last.slope)), 0.5
