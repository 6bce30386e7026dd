import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage as ndi
from skimage import color

from napari_mmnn import Example, fit
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.filters import FILTERS, exists
from napari_mmnn._features.source import FeatureSource
from napari_mmnn._features.survey import Marks, Survey
from napari_mmnn._image.tiles import Patch, grown
from napari_mmnn._image.view import as_image
from napari_mmnn._kernels.smoothing import smoothed
from napari_mmnn._kernels.sorting import BLOCK, LANES, sort_lanes, sorting_network

DTYPES = ["bool", "u1", "i1", "u2", ">u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", ">f4", "f8"]


def survey(image):
    return Survey(
        [image], [Marks(np.empty((0, 4), int), np.empty(0, int))], slicewise=False, normalise=False
    )


@pytest.mark.parametrize("dtype", DTYPES)
@given(
    seed=st.integers(0, 99),
    height=st.integers(1, 9),
    width=st.sampled_from([1, 2, 7, 140]),
    radius=st.integers(0, 4),
    sort=st.booleans(),
)
def test_a_click_responds_as_the_formula_says(dtype, seed, height, width, radius, sort):
    rng = np.random.default_rng(seed)
    low = 0 if np.dtype(dtype).kind in "bu" else -100
    image = (
        rng.integers(low, 100, (2, height, width)) * rng.integers(0, 2, (2, height, width))
    ).astype(dtype)
    point = rng.integers((height, width))
    model = fit(
        Example(image, [point], axes="CYX"), "two-layer", radius=radius, sort=sort, strictness=3
    )
    features = reference.discs(image.astype(float), radius, sort)
    expected = reference.similarity(features, features[tuple(point)], strictness=3)
    assert np.allclose(model.responses(image, "CYX")["prototype 1"], expected, atol=2e-5)


@pytest.mark.parametrize(
    ("colour", "convert"),
    [
        ("auto", color.rgb2hsv),
        ("rgb", lambda rgb: rgb / 255),
        ("lab", lambda rgb: color.rgb2lab(rgb) / 100),
    ],
)
def test_colour_spaces(colour, convert):
    rgb = np.random.default_rng(0).integers(0, 6, (20, 30, 3)).astype(np.uint8) * 51
    image = as_image(rgb)
    found = FeatureSource(image, survey(image).discs(2, True, colour)).around(image.whole)
    expected = reference.discs(np.moveaxis(convert(rgb), -1, 0), 2)
    assert np.allclose(np.moveaxis(found[:, 0], 0, -1), expected, atol=1e-5)


@pytest.mark.parametrize("blocks", [1, 2, 4, 8, 13, 29])
@pytest.mark.parametrize("levels", [2, 1000])
def test_the_sorting_network_sorts(blocks, levels):
    rng = np.random.default_rng(blocks)
    for _ in range(20):
        values = rng.integers(-1, levels - 1, (blocks * BLOCK, LANES)).astype(np.float32)
        expected = np.sort(values, axis=0)
        sort_lanes(values.reshape(blocks, -1), sorting_network(blocks))
        assert np.array_equal(values, expected)


def test_a_ball_follows_the_spacing():
    volume = np.zeros((9, 9, 9), np.uint8)
    counts = [
        len(survey(as_image(volume, "ZYX", (z, 1, 1))).discs(2, True, "raw").offsets)
        for z in (1, 2, 3)
    ]
    assert counts == [33, 15, 13]


@pytest.mark.parametrize(
    ("shape", "axes", "levels"), [((45, 70), "YX", 5), ((18, 20, 22), "ZYX", 3)]
)
def test_multiscale_filters_match_scipy(shape, axes, levels):
    pixels = np.random.default_rng(0).random(shape).astype(np.float32)
    image = as_image(pixels, axes)
    wanted = [(n, at) for n in FILTERS if n != "share" for at in range(levels) if exists(n, at)]
    recipe = survey(image).multiscale(dict.fromkeys(wanted, 0.5), ()).recipe
    plane = (pixels - recipe.intensity.low[0]) / recipe.intensity.span[0]
    block = Patch(image, grown(image.whole, recipe.reach)).mirrored()
    values = recipe.values(block, None, np.argwhere(np.ones(image.grid[1:])))
    for (name, level), found in zip(wanted, values, strict=True):
        tolerance = 2e-3 if name == "rank" else 1e-4  # the extremes are found in 16 bits
        assert abs(found - reference.multiscale(plane, name, level).ravel()).max() < tolerance, (
            name,
            level,
        )
    codes = recipe.compute(block, None).reshape(len(wanted), -1)
    assert abs(codes / 255 - recipe.squash(values)).max() < 0.6 / 255


def test_a_share_is_a_channel_over_the_sum():
    pixels = np.random.default_rng(0).integers(40, 200, (3, 30, 40), dtype=np.uint8)
    image = as_image(pixels, "CYX")
    recipe = survey(image).multiscale({("share", 1): 1}, ()).recipe
    block = Patch(image, grown(image.whole, recipe.reach)).mirrored()
    found = recipe.values(block, None, np.argwhere(np.ones(image.grid[1:]))).reshape(3, 30, 40)
    smooth = np.array(
        [
            reference.blur(c / high, [0, 1])
            for c, high in zip(pixels, recipe.intensity.high, strict=True)
        ]
    )
    assert np.allclose(found, smooth / (smooth.sum(0) + 0.012), atol=1e-5)


@pytest.mark.parametrize(("shape", "guides"), [((7, 7), 1), ((50, 67), 3), ((9, 300), 0)])
def test_smoothing_follows_its_formula(shape, guides):
    rng, width = np.random.default_rng(0), shape[1]
    scores = rng.normal(size=(2, *shape)).astype(np.float32)
    codes = rng.integers(0, 256, (guides, *shape), dtype=np.uint8)
    expected, passes = scores.astype(float), []
    for step, tolerance in (1, 90.0), (2, 40.0):
        passes += [(step * width, tolerance), (step, tolerance)]
        for axis in (1, 2):
            total, weight = 2 * expected, 2
            for shift in (-step, step):
                edge = abs(np.roll(codes, shift, axis).astype(int) - codes).sum(axis=0)
                link = 1 / (1 + (edge / tolerance) ** 2)
                total, weight = total + link * np.roll(expected, shift, axis), weight + link
            expected = total / weight
    found = smoothed(scores.reshape(2, -1), codes.reshape(guides, scores[0].size), passes)
    inner = np.s_[:, 3:-3, 3:-3]
    assert np.allclose(found.reshape(scores.shape)[inner], expected[inner], atol=1e-6)


def test_smoothing_stops_at_an_edge_and_keeps_a_constant():
    step = np.zeros((60, 60), np.uint8)
    step[:, 30:] = 200
    recipe = survey(as_image(step)).multiscale({("smooth", 0): 1}, ((4, 2), (8, 2))).recipe
    scores = np.stack([step > 0, np.ones_like(step)])[:, None].astype(np.float32)
    across_edge = recipe.smooth(scores, step[None, None])[:, 0, 12:-12, 12:-12]
    assert abs(across_edge - scores[:, 0, 12:-12, 12:-12]).max() < 0.01
    across_flat = recipe.smooth(scores, 0 * step[None, None])[0, 0, 30]
    assert across_flat[[17, 29, 30, 42]] == pytest.approx([0, 6 / 16, 10 / 16, 1])


@pytest.mark.parametrize("seed", range(12))
def test_mirroring_the_results_equals_filtering_the_mirrored_image(seed):
    """Also where the image is narrower than a filter's taps, and the box lies far outside it."""
    rng = np.random.default_rng(seed)
    grid = (1, *rng.integers(3, 220, 2)) if seed % 3 else tuple(rng.integers(2, 14, 3))
    image = as_image(rng.random((2, *grid), np.float32), "CZYX")
    wanted = [(n, at) for n in FILTERS for at in range(5 if seed % 3 else 3) if exists(n, at)]
    recipe = survey(image).multiscale(dict.fromkeys(wanted, 0.5), ()).recipe
    for reach in (0, 5, 31):
        starts = rng.integers(grid)
        box = (slice(0, 1), *map(slice, starts.tolist(), (rng.integers(starts, grid) + 1).tolist()))
        box = grown(box, (0, reach, reach))
        if seed == 1:
            box = (*box[:3], slice(-20, -3))
        request = recipe.request(image, box, None, FeatureCache(0))
        assert np.array_equal(
            recipe.features(request), recipe.compute(request.patch.mirrored(), None)
        )


def test_past_sixteen_unrelated_channels_the_rest_are_read_by_their_brightness():
    rng = np.random.default_rng(0)
    pixels = ndi.gaussian_filter(rng.normal(0, 8, (20, 96, 96)), (0, 1.5, 1.5))
    pixels[19] = rng.normal(0, 1, (96, 96))  # the noisiest channel, and the only one with objects
    y, x = np.indices((96, 96))
    mask = np.hypot(y % 48 - 24, x % 48 - 24) < 12
    pixels[19] += 3 * mask
    pixels[:19] += 40 * ndi.gaussian_filter(rng.normal(0, 8, (19, 96, 96)), (0, 4, 4)) / 10
    points = np.vstack([rng.choice(np.argwhere(mask == k), 30) for k in (0, 1)])
    model = fit(Example(pixels, points, np.repeat([0, 1], 30), axes="CYX"), local=False)
    assert len(model.spec.features.plain) == 4
    assert 19 in model.spec.features.plain
    assert np.mean(model.predict(pixels, axes="CYX") == mask) > 0.9
