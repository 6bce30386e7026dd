"""Synthetic lessons for the U-Net and the merge tree: scenes, with a model's scores on them.

object_lessons.py FOLDER FIRST STOP   writes the chunks of lessons from FIRST up to STOP

Each kind of scene gets a model from simulated clicks. Every fifth also gets a model from outlines,
and both are applied to a second scene of that kind, as they would be to the rest of a folder.
"""

import argparse
import pickle
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from random_scenes import Depths, Kind, Scene
from scipy import ndimage as ndi

from napari_mmnn import Example, MmnnWarning, Model, fit
from napari_mmnn._image.view import as_image
from napari_mmnn._objects.outlining import inputs_in
from napari_mmnn._training.objects.windows import Window

KINDS_PER_CHUNK = 50


class Lesson(NamedTuple):
    """A model on one scene.

    `inputs` is (3, Y, X), the score and the two stains. `radius` and `elongation` are the model's.
    `clicks` is (n, 2): its prototypes, if they are on this scene.
    """

    inputs: np.ndarray
    ids: np.ndarray
    radius: float
    elongation: float
    outlined: bool
    is_annotated: bool
    clicks: np.ndarray


def axes_of(scene: Scene) -> str:
    return "YXC"[: scene.image.ndim]


def simulated_clicks(rng: np.random.Generator, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Near the middles of a few objects, on the background, beside objects, and on other things."""
    sizes = np.bincount(scene.ids.ravel())[1:]
    large = np.flatnonzero(sizes >= np.median(sizes) / 2) + 1
    depths = Depths.of(scene.ids)
    middles = [
        rng.choice(np.argwhere((scene.ids == k) & (depths.pixels >= 0.8 * depths.deepest[k])))
        for k in rng.permutation(large)[: rng.choice([2, 3, 5, 5, 5, 5, 8])]
    ]
    away = ndi.distance_transform_edt(scene.ids == 0)
    room = away >= min(np.median(away[away > 0]), 4)
    beside = room & (away <= 6)
    count = rng.choice([2, 5, 5, 5])
    places = [room, beside if beside.any() and rng.random() < 0.8 else room]
    points = [middles, *(rng.choice(np.argwhere(where), count) for where in places)]
    in_others = ndi.distance_transform_edt(scene.others)
    if in_others.any() and rng.random() < 0.7:
        deep = in_others >= np.percentile(in_others[in_others > 0], 80)
        points.append(rng.choice(np.argwhere(deep), 3))
    all_points = np.vstack(points)
    return all_points, (np.arange(len(all_points)) < len(middles)).astype(int)


def lesson_of(model: Model, scene: Scene, example: Example | None = None) -> Lesson:
    """`example` is given if the model was trained on this scene."""
    spec = model.spec
    image = as_image(scene.image, axes_of(scene))
    evidence = Window(0, image, image.whole).evidence(spec, None)
    evidence = replace(evidence, splitting=spec.splitting)
    clicks = example.points[example.classes > 0] if example else np.empty((0, 2))
    return Lesson(
        inputs_in(evidence, evidence.image.whole)[:, 0].astype(np.float16),
        scene.ids.astype(np.int16),
        spec.objects.radius,
        spec.objects.elongation,
        spec.is_from_outlines,
        example is not None,
        clicks.astype(int),
    )


def lessons_of_kind(seed: int) -> Iterator[Lesson]:
    rng = np.random.default_rng([1, seed])
    kind = Kind.at_random(rng)
    scene = kind.scene(rng)
    if scene.ids.max() < 4 or (scene.ids == 0).sum() < 200:
        return
    example = Example(scene.image, *simulated_clicks(rng, scene), axes=axes_of(scene))
    model = fit(example, objects=True)
    yield lesson_of(model, scene, example)
    if seed % 5 == 0:
        other = kind.on_another_day(rng).scene(rng)
        yield lesson_of(model, other)
        example = Example(scene.image, gold=scene.ids, axes=axes_of(scene))
        model = fit(example, objects=True, gold_ids="objects")
        yield lesson_of(model, scene, example)
        yield lesson_of(model, other)


def read_lessons(folder: Path, chunks: Iterable[int]) -> list[Lesson]:
    """Only for a folder that this script has written, since the chunks are pickles."""
    paths = [folder / f"{chunk}.pickle" for chunk in chunks]
    return [Lesson(*fields) for path in paths for fields in pickle.loads(path.read_bytes())]


def chunk_arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("first", type=int)
    parser.add_argument("stop", type=int)
    return parser


def main() -> None:
    parser = chunk_arguments(__doc__)
    given = parser.parse_args()
    warnings.simplefilter("ignore", MmnnWarning)
    given.folder.mkdir(parents=True, exist_ok=True)
    for chunk in range(given.first, given.stop):
        seeds = range(chunk * KINDS_PER_CHUNK, (chunk + 1) * KINDS_PER_CHUNK)
        lessons = [tuple(lesson) for seed in seeds for lesson in lessons_of_kind(seed)]
        (given.folder / f"{chunk}.pickle").write_bytes(pickle.dumps(lessons))


if __name__ == "__main__":
    main()
