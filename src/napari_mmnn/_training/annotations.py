"""The clicks and gold standards of all examples, and their features."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._features.cache import SHARED_CACHE, FeatureCache
from napari_mmnn._features.multiscale import CLICK_RADIUS, Multiscale
from napari_mmnn._features.recipe import Recipe
from napari_mmnn._features.source import FeatureSource, Pick, cached_size, sample_features
from napari_mmnn._features.survey import Marks, Survey
from napari_mmnn._image.resampling import resampled_pixels
from napari_mmnn._image.tiles import with_content
from napari_mmnn._model.pixel_size import zoom_between
from napari_mmnn._model.spec import Prototype
from napari_mmnn._network.layers import MAX_NEURONS, as_real
from napari_mmnn._training.example import Example, clicked_pixels
from napari_mmnn._training.gold import Gold, Pixels, joined
from napari_mmnn._training.settings import Settings

_STEPS = range(-CLICK_RADIUS, CLICK_RADIUS + 1)
CLICK_DISC = np.array(
    [(0, y, x) for y in _STEPS for x in _STEPS if y * y + x * x <= _STEPS[-1] ** 2]
)
MAX_CLICKS = MAX_NEURONS // 2
_MARKS = 8


class Annotations:
    """`clicks` are in the examples' order. `classes` are the ids in clicks and gold, sorted.

    `disc` has the steps from a click to the pixels that `auto` takes it for.
    """

    def __init__(
        self,
        examples: Sequence[Example],
        settings: Settings,
        keep: bool = False,
        cache: FeatureCache | None = None,
        disc: np.ndarray = CLICK_DISC,
    ) -> None:
        self.examples, self.settings, self.disc = examples, settings, disc
        self.images = [with_content(example.view) for example in examples]
        self.rng = np.random.default_rng(settings.seed)
        self.clicks = joined(
            [
                Pixels(
                    np.full(len(e.classes), k),
                    clicked_pixels(e),
                    e.classes,
                    np.ones(len(e.classes)),
                )
                for k, e in enumerate(examples)
            ]
        )
        if len(self.clicks.classes) > MAX_CLICKS:
            raise MmnnError(
                f"There are {len(self.clicks.classes):,} points, past the limit of {MAX_CLICKS:,}: "
                "give so many as a gold standard."
            )
        self.gold = Gold(examples, settings.gold_ids)
        self.classes = sorted({*self.clicks.classes.tolist(), *self.gold.sizes})
        self._keep, self.cache = keep, cache or SHARED_CACHE
        self._zooms = [zoom_between(self.images[0].spacing, image) for image in self.images]
        self._sources: dict[tuple[bytes, int], FeatureSource] = {}
        self._check()
        self.gold.warn_if_contradicted(self.clicks)

    @property
    def objects(self) -> list[int]:
        return [k for k in self.classes if k]

    def survey(self, scale: int = 1) -> Survey:
        marked, normalise = self._marked, self.settings.normalise
        by_example = [marked.examples == k for k in range(len(self.examples))]
        return Survey(
            self.images,
            [Marks(marked.places[which], marked.classes[which]) for which in by_example],
            slicewise=self.settings.slicewise,
            normalise=normalise if self.settings.preset == "auto" else bool(normalise),
            scale=scale,
            zooms=self._zooms,
            cache=self.cache,
        )

    @cached_property
    def _marked(self) -> Pixels:
        """The first and the last few clicks of each class, and a few pixels of its paint."""
        kept = [np.empty(0, int)]
        for k in self.classes:
            in_class = np.flatnonzero(self.clicks.classes == k)
            kept += [in_class[:_MARKS], in_class[-_MARKS:]]
        marked = self.clicks.take(np.unique(np.concatenate(kept)))
        if self.gold.sizes:
            return joined([marked, self.gold.sample(4, np.random.default_rng(0))])
        return marked

    def working_places(self, recipe: Recipe, pixels: Pixels) -> np.ndarray:
        """Where the pixels lie on the grid of their image's features."""
        places = pixels.places.copy()
        for index in np.unique(pixels.examples).tolist():
            in_image = pixels.examples == index
            places[in_image] = resampled_pixels(
                places[in_image], self.source(recipe, index).factors
            )
        return places

    def source(self, recipe: Recipe, index: int) -> FeatureSource:
        key = recipe.digest, index
        if key not in self._sources:
            image, zoom = self.images[index], self._zooms[index]
            if isinstance(recipe, Multiscale):  # a prediction or another click is likely to follow
                self.cache.reserve(cached_size(image, recipe, zoom))
            self._sources[key] = FeatureSource(image, recipe, self._keep or None, self.cache, zoom)
        return self._sources[key]

    def gathered(self, recipe: Recipe, pixels: Pixels, pick: Pick) -> np.ndarray:
        """What `pick` makes of the features around each pixel, along the first axis."""
        parts = [
            self.source(recipe, index).gathered(pixels.places[pixels.examples == index], pick)
            for index in np.unique(pixels.examples).tolist()
        ]
        return np.concatenate(parts)[np.argsort(np.argsort(pixels.examples, kind="stable"))]

    def near(self, recipe: Recipe, pixels: Pixels, steps: np.ndarray) -> np.ndarray:
        """float32 (features, n, steps), at each of the (Z, Y, X) `steps` from each pixel."""
        out = np.empty((recipe.size, len(pixels.classes), len(steps)), np.float32)
        for index in np.unique(pixels.examples).tolist():
            in_image = pixels.examples == index
            out[:, in_image] = as_real(
                self.source(recipe, index).near(pixels.places[in_image], steps)
            )
        return out

    def features(self, recipe: Recipe, pixels: Pixels) -> np.ndarray:
        """float32 (features, n)."""
        return self.near(recipe, pixels, np.zeros((1, 3), int))[:, :, 0]

    def around_clicks(self) -> Pixels:
        """A small disc at each click: what stands in for a gold standard where there is none."""
        pixels = self.clicks.take(np.repeat(np.arange(len(self.clicks.classes)), len(CLICK_DISC)))
        places = pixels.places + np.tile(
            np.pad(CLICK_DISC, ((0, 0), (1, 0))), (len(self.clicks.classes), 1)
        )
        grids = np.array([image.grid for image in self.images])[pixels.examples]
        return pixels._replace(places=np.clip(places, 0, grids - 1))

    def labelled(self, per_class: int) -> Pixels:
        """A sample of the gold standard, with the clicks of any class that it lacks."""
        near = self.around_clicks()
        near = near.take(~np.isin(near.classes, list(self.gold.sizes)))
        return joined([self.gold.sample(per_class, self.rng), near]) if self.gold.sizes else near

    def unlabelled(self, recipe: Recipe) -> np.ndarray:
        """float32 (features, n) from all over the images."""
        return as_real(sample_features([self.source(recipe, k) for k in range(len(self.images))]))

    def prototypes(self, from_gold: Pixels | None = None) -> list[Prototype]:
        """One for each click, then one for each pixel `from_gold`."""
        pixels = self.clicks if from_gold is None else joined([self.clicks, from_gold])
        numbers = [n for example in self.examples for n in range(len(example.classes))]
        return [
            Prototype(
                class_id=class_id,
                example=example,
                click=numbers[k] if k < len(numbers) else None,
                place=place,
            )
            for k, (example, place, class_id) in enumerate(
                zip(*(column.tolist() for column in pixels[:3]), strict=True)
            )
        ]

    def _check(self) -> None:
        if not self.classes:
            raise MmnnError("There are no points and no gold standard: click on an object first.")
        if len(self.gold.sizes) == 1 and (self.gold.complete or len(self.classes) == 1):
            raise MmnnError(
                "The gold standard has only one class: mark both an object and the background."
            )
        if not self.objects:
            raise MmnnError("There are only counter-prototypes: add a prototype on an object.")


def prototype_names(prototypes: Sequence[Prototype]) -> tuple[str, ...]:
    several = len({p.class_id for p in prototypes} - {0}) > 1
    seen: dict[int, int] = {}
    names = []
    for prototype in prototypes:
        class_id = prototype.class_id
        number = seen[class_id] = seen.get(class_id, 0) + 1
        if not class_id:
            names.append(f"counter-prototype {number}")
        else:
            names.append(f"prototype {number}" + (f" of class {class_id}" if several else ""))
    return tuple(names)


def output_names(classes: Sequence[int]) -> tuple[str, ...]:
    return ("output",) if len(classes) == 1 else tuple(f"output for class {k}" for k in classes)
