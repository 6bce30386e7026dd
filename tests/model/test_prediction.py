import itertools

import dask.array as da
import numpy as np
import pytest
import zarr
from reference import balanced_accuracy
from scenes import CLASSES, POINTS, spots
from scipy import ndimage as ndi

from napari_mmnn import Example, MmnnError, MmnnWarning, fit
from napari_mmnn._image.view import as_image
from napari_mmnn._model.prediction import Predictor


class Counting:
    """A huge image that repeats a small one, and notes how much of it is read."""

    def __init__(self, tile, side):
        self.tile, self.shape, self.dtype, self.read = tile, (side, side), tile.dtype, 0

    def __getitem__(self, index):
        y, x = np.ogrid[index]
        self.read += y.size * x.size
        return self.tile[y % self.tile.shape[0], x % self.tile.shape[1]]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"preset": "four-layer", "colour": "lab"},
        {"preset": "two-layer", "strictness": 2.5},
        {"normalise": True},
    ],
)
@pytest.mark.parametrize(("shape", "axes"), [((3, 150, 170), "CYX"), ((3, 21, 40, 37), "CZYX")])
def test_tiles_change_nothing_at_all(shape, axes, options):
    rng = np.random.default_rng(0)
    pixels = ndi.gaussian_filter(rng.random(shape), 1).astype(np.float32)
    pixels[rng.random(shape) < 0.01] = np.nan
    points, spacing = rng.integers(shape[1:], size=(6, len(shape) - 1)), (4, 1, 1)[1 - len(shape) :]
    if "Z" in axes and "preset" not in options:  # a halo in 3D is dear, and more so in 3 channels
        pixels = pixels[:1]
    model = fit(Example(pixels, points, [0, 1, 2] * 2, axes=axes, spacing=spacing), **options)
    predictor = Predictor(model.spec, as_image(pixels, axes), keep=False)
    results = []
    for predictor.tile in (1, 999, 999, 999), (1, 8, 67, 29), (1, 13, 31, 169):
        results.append(predictor.result(Predictor.scores, np.float32, 3))
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])
    assert len(np.unique(results[0].argmax(0))) == 3


@pytest.mark.parametrize(
    "wrap",
    [
        lambda a: da.from_array(a, (200, 333)),
        lambda a: zarr.array(a, chunks=(97, 97)),
        lambda a: [da.from_array(a), da.from_array(a[::2, ::2])],
    ],
)
def test_lazy_input_gives_the_same_lazy_result(wrap):
    image = np.tile(spots()[0], (5, 12))
    model = fit(Example(image, POINTS, CLASSES))
    from_lazy = fit(Example(wrap(image), POINTS, CLASSES))
    labels = from_lazy.predict(wrap(image))
    assert isinstance(labels, da.Array)
    assert labels.dtype == np.uint8
    assert np.array_equal(labels.compute(), model.predict(image))
    assert np.array_equal(
        from_lazy.responses(wrap(image))["output"].compute(), model.responses(image)["output"]
    )


def test_a_huge_image_is_read_only_where_it_is_needed():
    tile, mask = spots()
    image = Counting(tile, 100_000)
    labels = fit(Example(image, np.add(POINTS, (6400, 9600)), CLASSES)).predict(image)
    assert balanced_accuracy(np.asarray(labels[64:128, 96:192]), mask) > 0.97
    assert image.read < 12e6


def test_objects_that_the_survey_misses_are_still_told_apart():
    image = np.random.default_rng(0).normal(100, 2, (3000, 3000)).astype(np.uint16)
    image[20:40, 20:40], image[20:40, 80:100] = 2000, 4000
    labels = fit(Example(image, [[30, 30], [30, 90], [150, 150]], [1, 2, 0])).predict(
        image[:200, :200]
    )
    assert (labels[23:37, 23:37] == 1).all()
    assert (labels[23:37, 83:97] == 2).all()
    assert not labels[60:].any()


@pytest.mark.parametrize(
    "axes", ["".join(order) for order in list(itertools.permutations("TCZYX"))[::17]]
)
def test_the_order_of_the_axes_does_not_matter(axes):
    pixels = np.random.default_rng(0).integers(0, 255, (2, 3, 4, 12, 14), dtype=np.uint8)
    points = np.array([[0, 1, 3, 4], [1, 3, 9, 11]])
    expected = fit(Example(pixels, points, CLASSES, axes="TCZYX")).predict(pixels, "TCZYX")
    moved, order = (
        pixels.transpose(["TCZYX".index(a) for a in axes]),
        ["TZYX".index(a) for a in axes if a != "C"],
    )
    found = fit(Example(moved, points[:, order], CLASSES, axes=axes)).predict(moved, axes)
    assert np.array_equal(found, expected.transpose(order))


@pytest.mark.parametrize(
    ("axes", "options", "spacing", "felt"),
    [
        ("ZYX", {}, None, True),
        ("TYX", {}, None, False),
        ("ZYX", {"slicewise": True}, None, False),
        ("ZYX", {}, (100, 1, 1), False),
    ],
)
@pytest.mark.parametrize("preset", ["auto", "two-layer"])
def test_only_near_slices_feel_each_other(preset, axes, options, spacing, felt):
    stack = np.stack([spots(seed)[0] for seed in range(3)])
    model = fit(
        Example(stack, np.c_[[1, 1], POINTS], CLASSES, axes=axes, spacing=spacing),
        preset,
        normalise=False,
        **options,
    )
    before = model.responses(stack, axes)["prototype 1"][1]
    assert balanced_accuracy(model.predict(stack, axes)[2], spots()[1]) > 0.95
    stack[0] = 255
    assert (not np.array_equal(model.responses(stack, axes)["prototype 1"][1], before)) == felt


def test_a_3d_model_warns_of_a_single_slice():
    stack = np.stack([spots()[0]] * 2)
    model = fit(Example(stack, np.c_[[0, 0], POINTS], CLASSES, axes="ZYX"))
    with pytest.warns(MmnnWarning, match="trained in 3D"):
        model.predict(stack[0])


def test_axes_come_from_metadata_or_are_asked_for():
    stack = np.stack([spots()[0]] * 3)
    named = zarr.create_array({}, data=stack, dimension_names=["c", "y", "x"])
    assert Example(named).axes == "CYX"
    with pytest.raises(MmnnError, match="give the axes"):
        Example(stack)


def test_responses_come_in_layer_order_and_scores_agree_with_labels():
    image = spots()[0]
    model = fit(Example(image, [*POINTS, [40, 70]], [300, 0, 2]))
    responses = model.responses(image)
    assert list(responses) == [
        "prototype 1 of class 300",
        "counter-prototype 1",
        "prototype 1 of class 2",
        "output for class 2",
        "output for class 300",
    ]
    assert {(r.dtype, r.shape) for r in responses.values()} == {(np.dtype("f4"), image.shape)}
    labels = model.predict(image)
    assert labels.dtype == np.uint16
    assert labels[20, 20] == 300
    assert np.array_equal(np.array(model.classes)[model.scores(image).argmax(0)], labels)
