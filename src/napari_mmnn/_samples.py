"""Sample images with points already placed. Nothing is downloaded."""

from dataclasses import replace
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage as ndi

from napari_mmnn._image.view import Image, as_image

BEAN, WASHER = 1, 2


class Scene(NamedTuple):
    """`gold` is exact. `spots` holds well-placed points, by class id."""

    image: np.ndarray
    gold: np.ndarray
    spots: dict[int, np.ndarray]


def immunohistochemistry() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """scikit-image's colonic glands: the image, points, and classes (1 is the brown stain)."""
    from skimage import data

    points = np.array(
        [
            [150, 100],
            [120, 420],
            [420, 310],
            [400, 90],
            [330, 200],
            [330, 470],
            [130, 345],
            [350, 10],
        ]
    )
    return data.immunohistochemistry(), points, np.array([1, 1, 1, 1, 0, 0, 0, 0])


def nuclei() -> tuple[Image, np.ndarray, np.ndarray]:
    """The Allen Institute for Cell Science's nuclei, from the picture of them that napari ships.

    Should napari ship another, the blue nuclei between scikit-image's glands stand in.
    """
    import imagecodecs

    path = resources.files("napari") / "resources" / "multichannel_cells.png"
    picture = imagecodecs.png_decode(path.read_bytes()) if path.is_file() else np.empty(0)
    if picture.shape[:2] == (975, 1350):
        pixels = picture[82:904:2, 485:1307:2, :3]
        wanted = [[254, 179], [325, 281], [156, 260], [224, 68], [116, 179], [80, 350]]
        others = [[184, 129], [285, 371], [190, 219], [375, 27], [138, 124], [60, 215]]
    else:
        pixels = immunohistochemistry()[0][260:, 170:260]
        wanted, others = [[4, 82], [35, 52], [175, 50]], [[60, 20], [130, 70], [220, 70]]
    classes = np.repeat([1, 0], [len(wanted), len(others)])
    return as_image(np.ascontiguousarray(pixels)), np.array([*wanted, *others]), classes


def brain() -> tuple[Image, np.ndarray, np.ndarray]:
    """The MRI volume that NiBabel ships, in voxels of 2.2 × 2 × 2 mm."""
    import nibabel

    volume: Any = nibabel.load(str(resources.files("nibabel") / "tests/data/example4d.nii.gz"))
    x, y, z = (1000 * float(step) for step in volume.header.get_zooms()[:3])
    image = as_image(np.ascontiguousarray(volume.dataobj[..., 0].T), "ZYX", (z, y, x))
    points = [[12, 25, 50], [12, 60, 80], [12, 34, 60], [12, 45, 24], [12, 8, 100], [12, 50, 100]]
    return replace(image, unit="µm"), np.array(points), np.array([1, 1, 1, 0, 0, 0])


def beans_and_washers(seed: int = 0, size: int = 512) -> Scene:
    """A synthetic scene like the paper's: objects on cloth, with shading, shadows and noise."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((size, size)) / size

    def texture(sigma: float | tuple[float, float]) -> np.ndarray:
        noise = ndi.gaussian_filter(rng.normal(size=y.shape), sigma)
        return (noise / noise.std())[..., None]

    weave = texture((0.7, 3)) + texture((3, 0.7))
    image = np.array([0.74, 0.70, 0.60]) * (1 + 0.025 * weave + 0.02 * texture(size / 20))
    gold = np.zeros(y.shape, np.uint8)
    paint = np.zeros_like(image)
    mottle, scratches = texture(2.5), texture((0.8, 2))
    for index, cell in enumerate(rng.permutation(9)[:8]):
        centre = (np.array(divmod(cell, 3)) + 0.5) / 3 + rng.uniform(-0.04, 0.04, 2)
        dy, dx = y - centre[0], x - centre[1]
        if index % 2:
            inside, colour = _washer(dy, dx, scratches, rng)
        else:
            inside, colour = _bean(dy, dx, mottle, rng)
        gold[inside], paint[inside] = WASHER if index % 2 else BEAN, colour[inside]

    solid = (gold > 0).astype(float)
    shadow = ndi.gaussian_filter(ndi.shift(solid, (size / 70, size / 55), order=0), size / 120)
    image = np.where(solid[..., None], paint, image * (1 - 0.5 * shadow[..., None]))
    tilt = rng.uniform(0, 2 * np.pi)
    image *= 1 + 0.22 * ((y - 0.5) * np.sin(tilt) + (x - 0.5) * np.cos(tilt))[..., None]
    image = ndi.gaussian_filter(image, (0.7, 0.7, 0)) + rng.normal(0, 0.015, image.shape)
    pixels = np.clip(np.rint(image * 255), 0, 255).astype(np.uint8)
    return Scene(pixels, gold, _spots(gold, shadow))


def _bean(
    dy: np.ndarray, dx: np.ndarray, mottle: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    angle, length = rng.uniform(0, np.pi), rng.uniform(0.085, 0.105)
    along = (dy * np.sin(angle) + dx * np.cos(angle)) / length
    across = (dy * np.cos(angle) - dx * np.sin(angle)) / (0.58 * length) + 0.3 * along**2
    rim = along**2 + across**2
    light = 0.6 + 0.4 * np.sqrt(np.maximum(1 - rim, 0)) - 1.6 * (dy + dx)
    gloss = 0.3 * np.exp(-((dy + 0.018) ** 2 + (dx + 0.018) ** 2) / 0.012**2)
    skin = np.array([0.50, 0.27, 0.14]) * rng.uniform(0.85, 1.15) * (1 + 0.07 * mottle)
    return rim < 1, skin * light[..., None] + gloss[..., None]


def _washer(
    dy: np.ndarray, dx: np.ndarray, scratches: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    distance = np.hypot(dy, dx) / rng.uniform(0.07, 0.085)
    sheen = 1 + 0.15 * np.cos(2 * np.arctan2(dy, dx) + rng.uniform(0, np.pi))
    metal = np.array([0.28, 0.48, 0.36]) * rng.uniform(0.9, 1.1) * (1 + 0.05 * scratches)
    return (distance > 0.38) & (distance < 1), metal * sheen[..., None]


def _spots(gold: np.ndarray, shadow: np.ndarray) -> dict[int, np.ndarray]:
    """Inside each object; for the background, two on lit cloth and two in shadows, by turns."""
    spots = {}
    for class_id in (BEAN, WASHER):
        objects, count = ndi.label(gold == class_id)
        depth = ndi.distance_transform_edt(objects)
        spots[class_id] = np.array([_peak(depth, objects == k) for k in range(1, count + 1)])
    clearance = ndi.distance_transform_edt(np.pad(gold == 0, 1))[1:-1, 1:-1]
    upper_half = np.indices(gold.shape)[0] < len(gold) // 2
    background = []
    for half in (upper_half, ~upper_half):
        background.append(_peak(clearance, half))
        background.append(_peak(shadow, half & (clearance > 4)))
    spots[0] = np.array(background)
    return spots


def _peak(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The (y, x) of the largest value within `mask`; of several equal ones, the first.

    SciPy's `maximum_position` breaks ties by an unstable sort, which differs between processors
    and versions. Rounding keeps the last digits of a filter from deciding, too.
    """
    candidates = np.where(mask, values.round(6), -np.inf)
    return np.array(np.unravel_index(candidates.argmax(), values.shape))


def bean_clicks(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Two points on beans, two on washers, and two on the cloth."""
    kinds = (BEAN, WASHER, 0)
    return np.vstack([scene.spots[kind][:2] for kind in kinds]), np.repeat(kinds, 2)
