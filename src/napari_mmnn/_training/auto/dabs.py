"""Clicks and brush strokes alike as dabs: a few neighbouring pixels of one class."""

from typing import NamedTuple

import numpy as np

from napari_mmnn._features.multiscale import Multiscale
from napari_mmnn._model.spec import Prototype
from napari_mmnn._training.annotations import CLICK_DISC, Annotations
from napari_mmnn._training.gold import Pixels, joined

_SAMPLED = 2000
_APART = 5  # pixels between the dabs of a stroke
_FEWEST, _MOST = 12, 32  # dabs that a class's paint may be given


class Dabs(NamedTuple):
    """The clicks come first. `means` and `variances` are (features, dabs)."""

    pixels: Pixels
    clicks: np.ndarray  # each one's number within its example, or -1 for paint
    means: np.ndarray
    variances: np.ndarray

    def take(self, which: np.ndarray) -> "Dabs":
        return Dabs(
            self.pixels.take(which),
            self.clicks[which],
            self.means[:, which],
            self.variances[:, which],
        )

    def then(self, other: "Dabs") -> "Dabs":
        rest = (np.concatenate(both, axis=-1) for both in zip(self[1:], other[1:], strict=True))
        return Dabs(joined([self.pixels, other.pixels]), *rest)

    def prototypes(self) -> list[Prototype]:
        columns = (column.tolist() for column in (*self.pixels[:3], self.clicks))
        return [
            Prototype(class_id=k, example=example, click=click if click >= 0 else None, place=place)
            for example, place, k, click in zip(*columns, strict=True)
        ]


def dabs_of(pixels: Pixels, values: np.ndarray) -> Dabs:
    """Paint, from the (features, dabs, pixels) values of each dab."""
    return Dabs(pixels, np.full(len(pixels.classes), -1), values.mean(axis=2), values.var(axis=2))


def dabs_around(pixels: Pixels, annotations: Annotations, recipe: Multiscale) -> Dabs:
    return dabs_of(pixels, annotations.near(recipe, pixels, annotations.disc))


def clicked(annotations: Annotations, recipe: Multiscale) -> Dabs:
    numbers = np.concatenate([np.arange(len(example.classes)) for example in annotations.examples])
    return dabs_around(annotations.clicks, annotations, recipe)._replace(clicks=numbers)


def painted(annotations: Annotations, recipe: Multiscale) -> Dabs:
    """Spread evenly along each class's strokes."""
    pixels = annotations.gold.sample(_SAMPLED, np.random.default_rng(annotations.settings.seed))
    places = np.column_stack([pixels.examples, pixels.places]) * (1e4, 1e4, 4, 1, 1) / recipe.scale
    groups = []
    for class_id, size in sorted(annotations.gold.sizes.items()):
        own = np.flatnonzero(pixels.classes == class_id)
        along = places[own].T.copy()
        room = np.linalg.norm(along - places[own].mean(axis=0)[:, None], axis=0) + 1e9
        for _ in range(int(np.clip(size // 60, _FEWEST, _MOST))):
            if room.max() <= _APART:
                break
            distances = np.linalg.norm(along - along[:, [room.argmax()]], axis=0)
            last = min(len(CLICK_DISC), len(own)) - 1
            nearest = np.flatnonzero(distances <= np.partition(distances, last)[last])
            nearest = nearest[np.argsort(distances[nearest], kind="stable")[: last + 1]]
            groups.append(own[np.resize(nearest[distances[nearest] < 1e3], len(CLICK_DISC))])
            room = np.minimum(room, distances)
    members = np.array(groups)
    values = annotations.features(recipe, pixels.take(members.ravel()))
    return dabs_of(pixels.take(members[:, 0]), values.reshape(-1, *members.shape))
