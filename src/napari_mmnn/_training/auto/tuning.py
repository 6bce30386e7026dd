"""The constants of the `auto` preset.

The fitted ones are in tuning.json, strokes.json and click_bias.json, which tune_auto.py,
tune_strokes.py and tune_bias.py in benchmarks/ write. The others were chosen on whole runs of the
scoreboard, and are the defaults of `Tuning`.

Few clicks need other values than many, and corrections or strokes need others again. So a fitted
constant is a linear model: the dot product of its `Coefficients` with the `Situation`.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from typing import NamedTuple

from napari_mmnn._features.multiscale import Smoothing

Coefficients = tuple[float, ...]


class Situation(NamedTuple):
    """What kind of annotations the user gave."""

    intercept: float  # always 1
    few_samples: float  # 1 / √(samples per class)
    correcting: float  # from 0 for samples on typical pixels, to 1 where the classes look alike
    painted: float  # the share of the samples that come from strokes


class StrokeTuning(NamedTuple):
    """The fitted constants of `strokes.fit_strokes`."""

    gain_exponent: float  # on the gains that clicks would get; below 1 they are more even
    log_ridge_factor: float  # on the ridge penalty that clicks would get
    log_background_weight: float  # of the background's annotations, against an object's
    log_unlabelled_weight: float  # of all pseudo-labels together, against all annotations
    edge_exponent: float  # a pseudo-label's weight is the gradient to this power
    nearest_vote: float  # of the response of a class's nearest neuron, in a pseudo-label
    novelty_penalty: float  # what an object's score loses at a novelty of 1
    object_bias: Mapping[str, float]  # the coefficients of `object_bias.stroke_terms`


def _read(name: str) -> str:
    return files("napari_mmnn._training.auto").joinpath(name).read_text(encoding="utf-8")


# A filter shares its constants with its mirror image, so dark and bright objects do equally well.
MIRRORED_FILTERS = {
    "ridge": "valley",
    "opening": "closing",
    "bright": "dark",
    "peaks": "pits",
    "below": "above",
    "walled": "ringed",
}
# The filters whose value is an intensity, and not a difference of intensities.
INTENSITY_FILTERS = ("raw", "smooth", "closing", "opening")
# Filters and their levels that are added where a mask has enough pixels to learn their gains.
MASK_FILTERS: Mapping[str, tuple[int, ...]] = {
    "valley": (0, 3, 4),
    "anisotropy": (0, 3, 4),
    "edges": (2, 3, 4),
    "dark": (0, 3),
    "rank": (0, 1, 3),
    "band": (2,),
    "pits": (2,),
    "busy": (2,),
    "ringed": (4,),
    "contrast": (1,),
}
# The slope of the squashing function, per standard deviation of a filter. A class can lie far
# from the mean intensity, so intensities get a flatter one.
_INTENSITY_STEEPNESS = 0.25
_OTHER_STEEPNESS = 0.45


@dataclass(frozen=True)
class Tuning:
    """The first seven fields are fitted."""

    # For each filter and level, its log gain before any annotation is seen.
    filter_priors: Mapping[str, Mapping[int, float]]
    # The weight of each of `gains.STATISTICS` in a feature's log gain.
    statistic_weights: Mapping[str, Coefficients]
    # The log of the ridge penalty.
    log_ridge: Coefficients
    # The log of how much more a sample counts near its own place.
    log_local: Coefficients
    # The weights of the terms of `ridge.class_bias`. Each has one more coefficient, which
    # applies where there are several classes of object.
    bias: Mapping[str, Coefficients]
    strokes: StrokeTuning = field(
        default_factory=lambda: StrokeTuning(**json.loads(_read("strokes.json")))
    )
    # The coefficients of `object_bias.click_terms`.
    click_bias: Mapping[str, float] = field(
        default_factory=lambda: json.loads(_read("click_bias.json"))
    )

    mask_filters: Mapping[str, tuple[int, ...]] = field(default_factory=lambda: MASK_FILTERS)
    # The log gain that those start from: a little below that of the usual filters.
    mask_filter_prior: float = -0.3
    # The log gain of all a pretrained network's maps together, against all the filters together.
    network_prior: float = -0.7
    # The log odds of a margin of 1. It calibrates the probabilities, and changes no label.
    sharpness: float = 4.5
    # The weakest features, up to this share of the total gain, are dropped to save time.
    dropped_share: float = 0.1
    # `Situation.correcting` rises from 0 to 1 between these two mean leave-one-out errors.
    correcting_errors: tuple[float, float] = (0.1, 0.35)
    # The radius of a local term in pixels, and a factor on its fitted strength. The fit sees one
    # set of clicks at a time, so it cannot judge their effect on a series of corrections.
    local_reach: float = 140
    local_factor: float = 3
    # The log of a factor on the smoothing's tolerances. Corrections ask for smoother results.
    log_tolerance: Coefficients = (0, 0, 1.3, 0.3)
    # A coarser scale must lower the leave-one-out error by this much, over √(samples).
    scale_evidence: float = 1.0
    # Passes over the margins: the step in pixels, and the difference in 8-bit codes that is an
    # edge. Longer steps stop at weaker edges.
    smoothing: Smoothing = ((1, 1e6), (2, 8), (4, 4), (8, 2), (16, 1))
    # Augmentation when training on masks: noise, in standard deviations within a class, and
    # changes of exposure, as a share of those between the training images.
    feature_noise: float = 0.4
    exposure_variation: float = 0.7

    @classmethod
    def from_json(cls, text: str) -> "Tuning":
        """From the text of a file such as tuning.json."""
        fitted = json.loads(text)
        return cls(
            filter_priors={
                name: {int(level): prior for level, prior in priors.items()}
                for name, priors in fitted["filter_priors"].items()
            },
            statistic_weights={name: tuple(c) for name, c in fitted["statistic_weights"].items()},
            log_ridge=tuple(fitted["log_ridge"]),
            log_local=tuple(fitted["log_local"]),
            bias={name: tuple(c) for name, c in fitted["bias"].items()},
        )

    def prior(self, name: str, level: int) -> float:
        """A filter's log gain before any annotation is seen."""
        priors = self.filter_priors.get(MIRRORED_FILTERS.get(name, name), {})
        return priors.get(level, self.mask_filter_prior)

    def steepness_of(self, name: str) -> float:
        return _INTENSITY_STEEPNESS if name in INTENSITY_FILTERS else _OTHER_STEEPNESS

    def steepness(self, for_masks: bool = False) -> dict[tuple[str, int], float]:
        """The filters to compute, as (name, level), with the steepness of each."""
        filters = [(name, level) for name, levels in self.filter_priors.items() for level in levels]
        if for_masks:
            filters += [
                (name, level) for name, levels in self.mask_filters.items() for level in levels
            ]
        mirrored = [
            (mirror, level)
            for mirror, original in MIRRORED_FILTERS.items()
            for name, level in filters
            if name == original
        ]
        return {(name, level): self.steepness_of(name) for name, level in filters + mirrored}


TUNING = Tuning.from_json(_read("tuning.json"))
