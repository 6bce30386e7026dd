"""Samples: small groups of neighbouring pixels of one class, from clicks and strokes alike."""

from typing import NamedTuple

import numpy as np

from napari_mmnn._features.multiscale import LEARNED, Multiscale
from napari_mmnn._features.survey import Surveyed
from napari_mmnn._model.local import step_lengths
from napari_mmnn._model.spec import Prototype
from napari_mmnn._training.annotations import CLICK_DISC, Annotations
from napari_mmnn._training.auto.tuning import INTENSITY_FILTERS
from napari_mmnn._training.gold import Pixels, joined

NO_CLICK = -1

_PAINTED_PIXELS_READ = 2000  # of each class; enough to follow its strokes
_PAINTED_PIXELS_FITTED = 300  # of each class; more change the regression little
_PAINTED_PIXELS_PER_SAMPLE = 60
_FEWEST_PAINT_SAMPLES = 12  # for each class, if its strokes are long enough
_MOST_PAINT_SAMPLES = 32  # for each class, since every sample is a neuron and costs time
_LEAST_SAMPLE_DISTANCE = 5  # pixels: the width of a sample, so that samples do not overlap
# The length of a step along example, T, Z, Y and X. Other images and times are out of reach.
_PAINT_STEP_LENGTHS = (1e4, 1e4, 4, 1, 1)
_SAME_FRAME_DISTANCE = 1e3
_UNREACHABLE = 1e9

# The filters that are 0 on a flat image, and take both signs elsewhere.
_SIGNED_FILTERS = ("contrast", "band", "rank", "valley", "ridge", "above", "below")
_LEAST_OBJECT_CONTRAST = 0.15  # as a share of a channel's range
_FLAT_PERCENTILE = 5  # a texture filter this low, among the image's pixels, is taken as flat
_FLAT_PIXELS = 512  # how many of the image's pixels give that percentile


class Samples(NamedTuple):
    """n samples, the clicks first."""

    pixels: Pixels  # the centre and the class of each
    clicks: np.ndarray  # (n,) the click's number within its example, or `NO_CLICK` for paint
    means: np.ndarray  # (features, n) over the sample's pixels
    variances: np.ndarray  # (features, n)

    def take(self, indices: np.ndarray) -> "Samples":
        return Samples(
            self.pixels.take(indices),
            self.clicks[indices],
            self.means[:, indices],
            self.variances[:, indices],
        )

    def followed_by(self, other: "Samples") -> "Samples":
        return Samples(
            joined([self.pixels, other.pixels]),
            np.concatenate([self.clicks, other.clicks]),
            np.hstack([self.means, other.means]),
            np.hstack([self.variances, other.variances]),
        )

    def prototypes(self) -> list[Prototype]:
        return [
            Prototype(
                class_id=class_id,
                example=example,
                click=None if click == NO_CLICK else click,
                place=place,
            )
            for class_id, example, click, place in zip(
                self.pixels.classes.tolist(),
                self.pixels.examples.tolist(),
                self.clicks.tolist(),
                self.pixels.places.tolist(),
                strict=True,
            )
        ]


def samples_from_values(centres: Pixels, values: np.ndarray) -> Samples:
    """Samples that are no clicks. `values` is (features, samples, pixels of a sample)."""
    clicks = np.full(len(centres.classes), NO_CLICK)
    return Samples(centres, clicks, values.mean(axis=2), values.var(axis=2))


def samples_around(centres: Pixels, annotations: Annotations, recipe: Multiscale) -> Samples:
    """A small disc around each centre."""
    return samples_from_values(centres, annotations.near(recipe, centres, annotations.disc))


def click_samples(annotations: Annotations, recipe: Multiscale) -> Samples:
    numbers = np.concatenate([np.arange(len(example.classes)) for example in annotations.examples])
    return samples_around(annotations.clicks, annotations, recipe)._replace(clicks=numbers)


def paint_samples(annotations: Annotations, recipe: Multiscale) -> Samples:
    """Samples spread evenly along each class's strokes. They hold painted pixels only."""
    rng = np.random.default_rng(annotations.settings.seed)
    pixels = annotations.gold.sample(_PAINTED_PIXELS_READ, rng)
    points = np.column_stack([pixels.examples, pixels.places]) * _PAINT_STEP_LENGTHS / recipe.scale
    groups = []
    for class_id, size in sorted(annotations.gold.sizes.items()):
        in_class = np.flatnonzero(pixels.classes == class_id)
        wanted = size // _PAINTED_PIXELS_PER_SAMPLE
        wanted = int(np.clip(wanted, _FEWEST_PAINT_SAMPLES, _MOST_PAINT_SAMPLES))
        groups += [in_class[group] for group in _spread_groups(points[in_class], wanted)]
    members = np.array(groups)  # (samples, pixels of a sample), the centre first
    values = annotations.features(recipe, pixels.take(members.ravel()))
    return samples_from_values(pixels.take(members[:, 0]), values.reshape(-1, *members.shape))


def painted_pixels(annotations: Annotations, recipe: Multiscale) -> Samples:
    """Random painted pixels of each class, as samples of one pixel."""
    rng = np.random.default_rng(annotations.settings.seed)
    pixels = annotations.gold.sample(_PAINTED_PIXELS_FITTED, rng)
    return samples_from_values(pixels, annotations.features(recipe, pixels)[:, :, None])


def unlabelled_samples(surveyed: Surveyed, indices: np.ndarray, classes: np.ndarray) -> Samples:
    """Pixels of the survey's sample, with the classes that were guessed for them."""
    origins = surveyed.origins[indices]
    pixels = Pixels(origins[:, 0], origins[:, 1:], classes, np.ones(len(indices)))
    return samples_from_values(pixels, surveyed.sample[:, indices, None])


def _spread_groups(points: np.ndarray, count: int) -> list[np.ndarray]:
    """Up to `count` groups of neighbours among (n, 5) points, by farthest-point sampling.

    The first centre is the point farthest from the mean, and each next one is the point farthest
    from all centres so far. A group is the indices of the points nearest to its centre, as many
    as a click has pixels. They repeat where there are too few.
    """
    coordinates = points.T.copy()
    last = min(len(CLICK_DISC), len(points)) - 1
    to_centres = np.linalg.norm(coordinates - points.mean(axis=0)[:, None], axis=0) + _UNREACHABLE
    groups: list[np.ndarray] = []
    while len(groups) < count and to_centres.max() > _LEAST_SAMPLE_DISTANCE:
        centre = coordinates[:, [to_centres.argmax()]]
        distances = np.linalg.norm(coordinates - centre, axis=0)
        nearest = np.flatnonzero(distances <= np.partition(distances, last)[last])
        nearest = nearest[np.argsort(distances[nearest], kind="stable")[: last + 1]]
        nearest = nearest[distances[nearest] < _SAME_FRAME_DISTANCE]
        groups.append(np.resize(nearest, len(CLICK_DISC)))
        to_centres = np.minimum(to_centres, distances)
    return groups


def empty_field_sample(samples: Samples, surveyed: Surveyed) -> Samples | None:
    """A made-up sample of background, from a flat field with no objects in it.

    In a crowded image all background is a gap between objects, and a model could learn it as
    "darker than its surroundings". An empty field would then come out as one object.

    The field is as bright as the background's sample with the least texture. The result is None
    if an object is about as bright as that, since flat places may be the object, as in a wound.
    """
    recipe = surveyed.recipe
    channels = np.array([channel for channel, _, _ in recipe.rows])
    names = np.array([name for _, name, _ in recipe.rows])
    finest_blurs = [index for index, row in enumerate(recipe.rows) if row[1:] == ("smooth", 0)]
    background = np.flatnonzero(samples.pixels.classes == 0)
    if len(background) in (0, len(samples.clicks)) or not finest_blurs:
        return None
    is_intensity = np.isin(names, INTENSITY_FILTERS)
    is_signed = np.isin(names, _SIGNED_FILTERS)
    is_texture = ~(is_intensity | is_signed | np.isin(names, ("share", LEARNED)))
    flattest = background[samples.means[is_texture][:, background].sum(axis=0).argmin()]

    values = recipe.unsquash(samples.means)
    colour = values[finest_blurs, flattest]  # (channels,)
    object_colours = values[finest_blurs][:, samples.pixels.classes > 0]  # (channels, samples)
    if np.abs(object_colours - colour[:, None]).max(axis=0).min() < _LEAST_OBJECT_CONTRAST:
        return None

    intensities = colour[np.searchsorted(recipe.channels, channels)]
    field = np.where(is_intensity, intensities, values[:, flattest])
    field = np.where(is_signed, 0, field)
    means = recipe.squash(field.astype(np.float32)[:, None])
    flat = np.percentile(surveyed.sample[is_texture, :_FLAT_PIXELS], _FLAT_PERCENTILE, axis=1)
    means[is_texture, 0] = np.minimum(means[is_texture, 0], flat)
    return samples.take(np.array([flattest]))._replace(clicks=np.array([NO_CLICK]), means=means)


def balanced_subset(classes: np.ndarray, count: int) -> np.ndarray:
    """About `count` sorted indices into `classes`, equally many for each class.

    They are spread evenly over a class's entries and include its last, which is the newest click.
    """
    if len(classes) <= count:
        return np.arange(len(classes))
    class_ids = np.unique(classes)
    per_class = max(count // len(class_ids), 1)
    chosen = []
    for class_id in class_ids:
        in_class = np.flatnonzero(classes == class_id)
        chosen.append(in_class[np.linspace(len(in_class) - 1, 0, per_class).astype(int)])
    return np.unique(np.concatenate(chosen))


def pairwise_distances(pixels: Pixels, scale: int, voxel: tuple[float, ...]) -> np.ndarray:
    """(n, n) distances in the image binned by `scale`. Other images are out of reach."""
    binned = pixels.places // (1, 1, scale, scale)
    steps = (binned[:, None] - binned) * step_lengths(voxel)
    same_image = pixels.examples[:, None] == pixels.examples
    return np.where(same_image, np.linalg.norm(steps, axis=2), _UNREACHABLE)
