"""Context neurons, on a tiny transformer; and on the real one where it has been downloaded."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scenes import CLASSES, POINTS, spots, spots_example
from scipy import ndimage as ndi
from tiny_dinov2 import write_tiny_weights

from napari_mmnn import Example, MmnnError, MmnnWarning, coincidence, fit, load, plot
from napari_mmnn._features.cache import SHARED_CACHE
from napari_mmnn._features.dinov2 import weights, windows
from napari_mmnn._features.dinov2.patches import WINDOW_CACHE
from napari_mmnn._features.dinov2.transformer import Transformer
from napari_mmnn._image.tiles import tile_at, tiles
from napari_mmnn._image.view import as_image
from napari_mmnn._inspection.clicks import probe
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._training.auto import context

IMAGE, MASK = spots()


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return write_tiny_weights(tmp_path_factory.mktemp("weights"))


@pytest.fixture(scope="module")
def model(network):
    return fit(spots_example(), network=network)


@pytest.fixture(scope="module")
def published():
    return weights.find(weights.CHECKSUM) or pytest.skip("run `mmnn download` for this test")


@pytest.fixture
def passes(monkeypatch):
    """The pictures that go through the transformer."""
    WINDOW_CACHE.clear()
    SHARED_CACHE.clear()
    pictures = []
    features = Transformer.features

    def counted(self, picture):
        pictures.append(picture)
        return features(self, picture)

    monkeypatch.setattr(Transformer, "features", counted)
    return pictures


def test_the_forward_pass_gives_what_transformers_gives(published):
    """The values are from `AutoModel` of transformers 5.27: see benchmarks/dinov2.py."""
    y, x = np.indices((14 * 5, 14 * 7))
    picture = np.stack([0.5 + 0.5 * np.sin(y / 5 + k) * np.cos(x / (7 + k)) for k in range(3)])
    vectors = published.transformer().features(picture.astype(np.float32))
    expected = [[-0.3079, -0.1482, 1.312], [-0.7254, -0.0175, 1.0709], [-0.5789, -0.1279, 1.0538]]
    assert np.allclose(vectors[[0, -1, 2], [0, -1, 3]][:, [0, 100, 383]], expected, atol=3e-4)


def test_context_tells_apart_what_the_filters_confuse(published):
    """Synthetic stripes that differ in direction alone."""
    y, x = np.indices((128, 128))
    mask = x >= 64
    noise = np.random.default_rng(0).normal(0, 8, mask.shape)
    image = (128 + 60 * np.sin(np.where(mask, y, x) * 0.9) + noise).astype(np.uint8)
    points = np.random.default_rng(1).integers(8, 56, (12, 2)) * (2, 1) + [(0, 0), (0, 64)] * 6
    example = Example(image, points, [0, 1] * 6)
    errors = np.mean(fit(example, local=False, scale=1).predict(image) != mask)
    with_context = fit(example, local=False, scale=1, network=str(published.path))
    assert np.mean(with_context.predict(image) != mask) < errors / 2


def test_the_margin_follows_the_formula(model, network):
    """In plain NumPy and SciPy, from the picture to the vote."""
    spec, neurons = model.spec, model.spec.context
    predictor = Predictor(spec, as_image(IMAGE))
    on_image, whole = predictor.context, predictor.image.whole
    window = on_image.patches.window_at(np.zeros(4, int))
    vectors = on_image.patches.of_window(window).transpose(1, 2, 0)
    rows, columns = vectors.shape[:2]

    def enlarged(planes):
        factors = 1, 64 / rows, 96 / columns
        return ndi.zoom(planes, factors, order=1, mode="nearest", grid_mode=True)

    at_clicks = enlarged(vectors.transpose(2, 0, 1))[:, *np.transpose(POINTS)]
    assert np.allclose(neurons.layer.weights, at_clicks.T, atol=0.006)
    responses = coincidence(vectors, neurons.layer.weights[:, None, None])
    shown = model.responses(IMAGE)
    assert np.allclose(
        [shown[name] for name in neurons.layer.names], enlarged(responses), atol=1e-4
    )

    y, x = (
        ((np.arange(4 * n) + 0.5) * size / (4 * n)).astype(int)
        for n, size in [(rows, 64), (columns, 96)]
    )
    first = np.array([shown[name] for name in spec.network[0].names])[:, y[:, None], x]
    filters = np.tensordot(neurons.filter_weights, first[: len(POINTS)], 1)
    means = filters.reshape(2, rows, 4, columns, 4).mean(axis=(2, 4))
    coarse = ndi.gaussian_filter(means, (0, 0.6, 0.6), mode="nearest")
    coarse += neurons.filter_offsets[:, None, None]
    scores = np.tensordot(neurons.weights, responses, 1) + neurons.offsets[:, None, None]
    slope, gain, bias, discount = neurons.voting[:, :, None, None]
    votes = slope * scores + gain * np.maximum(scores - scores[::-1], 0) + bias - discount * coarse
    added = predictor.margins(whole) - predictor.filter_margins(whole)
    assert discount.min() > 0
    assert np.allclose(added[:, 0], enlarged(votes[1:] - votes[0]), atol=0.01)


def test_ridge_with_intercept_is_ridge_on_the_centred_gram_matrix():
    points = np.random.default_rng(0).normal(size=(6, 9))
    gram, is_class = points @ points.T, np.arange(6) % 3 == np.arange(3)[:, None]
    weights, offsets = context.ridge_with_intercept(gram, is_class)
    centring = np.eye(6) - 1 / 6
    centred = centring @ gram @ centring
    expected = (is_class - 1 / 3) @ np.linalg.inv(centred + 0.1 / 2 * 2 * np.eye(6)) @ centred
    found = weights @ gram + offsets[:, None]
    assert np.allclose(found / np.linalg.norm(found), expected / np.linalg.norm(expected))


@pytest.mark.parametrize(("axes", "shape"), [("YX", (150, 170)), ("TCZYX", (2, 4, 2, 56, 96))])
def test_tiled_equals_whole_across_windows(network, monkeypatch, axes, shape):
    monkeypatch.setattr(windows, "WINDOW_SIDE", 12)
    monkeypatch.setattr(windows, "_MOST_IN_ONE_WINDOW", 10)
    monkeypatch.setattr(context, "patch_size_for", lambda *_: 7.3)
    noise = np.random.default_rng(0).normal(0, 900, shape)
    image = (100.0 * spots(shape=shape[-2:])[0] + 5000 + noise).astype(np.uint16)
    points = np.pad(POINTS, ((0, 0), (len(axes.replace("C", "")) - 2, 0)))
    model = fit(Example(image, points, CLASSES, axes=axes), network=network)
    predictor = Predictor(model.spec, as_image(image, axes), keep=False)
    assert len(predictor.context.patches.grid.windows(slice(0, 99), slice(0, 99))) > 1
    whole = predictor.filled(Predictor.margins, np.float32, 1, None)
    for box in tiles(predictor.image.whole, (1, 2, 61, 91)):
        assert np.array_equal(predictor.margins(box), whole[:, *box][:, 0])
    WINDOW_CACHE.clear()
    SHARED_CACHE.clear()
    lazy = model.predict(da.from_array(image, 80), axes)
    assert np.array_equal(lazy.compute(), model.predict(image, axes))


@pytest.mark.parametrize("count", [1, 33, 60, 61, 500])
def test_the_windows_shares_sum_to_one(count):
    total = np.zeros(count)
    for along_y, _ in windows.PatchGrid((16 * count, 1600), (16, 16)).windows(
        slice(0, count), slice(0, 1)
    ):
        total[along_y.patches] += along_y.shares
    assert np.allclose(total, 1)


def test_features_are_computed_once_for_an_image(model, network, passes):
    for count in (0, 1, 2):
        more = Example(IMAGE, [*POINTS, *[(5, 60), (60, 40)][:count]], [*CLASSES, *[0] * count])
        fit(more, network=network).measure(IMAGE.copy())
    assert len(passes) == 1
    changed = IMAGE.copy()
    changed[0, 0] += 9
    model.predict(changed)
    assert len(passes) == 2


def test_one_slice_of_a_stack_costs_one_pass(network, passes):
    stack = np.stack([spots(seed)[0] for seed in range(6)])
    model = fit(
        Example(stack, np.pad(POINTS, ((0, 0), (1, 0))), CLASSES, axes="ZYX"), network=network
    )
    assert model.spec.features.voxel[0] > 0
    predictor = Predictor(model.spec, as_image(stack, "ZYX"), keep=True)
    tile = tile_at((0, 4, 0, 0), predictor.tile, predictor.image.grid)
    margins = predictor.margins(tile)
    assert len(passes) == 2  # the slice with the clicks, and this one
    in_depth = Predictor(model.spec, as_image(stack, "ZYX"), keep=False)
    assert np.array_equal(margins[:, 0], in_depth.margins(in_depth.image.whole)[:, 4])


def test_a_saved_model_gives_the_scores_it_gave(model, tmp_path):
    """It is pointed to this run's copy of the tiny weights, whose file may differ by a library."""
    saved = Path(__file__).parents[1] / "saved"
    document = json.loads((saved / "context-v3.mmnn.json").read_text("utf-8"))
    here = model.spec.context.features
    document["context"]["features"] |= {"checksum": here.checksum, "folder": here.folder}
    (tmp_path / "model.json").write_text(json.dumps(document))
    with np.load(saved / "context-v3.npz") as expected:
        scores = load(tmp_path / "model.json").scores(expected["image"])
        assert np.allclose(scores, expected["scores"], atol=3e-3)


def test_a_slides_glass_does_not_reach_the_transformer(network, passes):
    slide = np.random.default_rng(0).normal(50, 5, (3000, 3000)).astype(np.uint8)
    slide[:512, :512] = np.tile(IMAGE, (8, 6))[:512, :512]
    model = fit(Example(slide, POINTS, CLASSES), network=network, scale=1)
    labels = model.predict(slide)
    assert np.mean(labels[:512, :512] == np.tile(MASK, (8, 6))[:512, :512]) > 0.95
    assert not labels[600:].any()
    assert len(passes) <= 9  # of 49 windows


def test_every_click_gets_its_class_even_against_the_context(network):
    points, classes = [*POINTS, (40, 66), (58, 40)], [*CLASSES, 0, 1]
    labels = fit(Example(IMAGE, points, classes), network=network).predict(IMAGE)
    assert labels[*np.transpose(points)].tolist() == classes


def test_inspect_says_where_context_decided(model):
    loud = model.spec.context.changed(voting=[[1, 1], [0, 0], [0, 0.9], [0, 0]])
    predictor = Predictor(model.spec.changed(context=loud), as_image(IMAGE))
    whole = predictor.image.whole
    without = model.spec.decision.labels(predictor.filter_margins(whole))[0]
    changed = predictor.labels(whole)[0, 0] != without
    for decided in (True, False):
        y, x = np.argwhere(changed == decided)[0]
        probed = probe(predictor, (0, 0, y, x))
        assert bool(probed.by_context) == decided
        assert not decided or probed.by_context.startswith("context of prototype")
        output = predictor.neurons(whole, 1, slice(None))[0, 0, y, x]
        assert probed.values["output"] == pytest.approx(output, abs=1e-4)


def test_the_plots_show_the_context_neurons(model):
    titles = [axes.get_title() for axes in plot(model, "neurons", example=spots_example()).axes]
    assert "context of prototype 1" in titles
    assert any("DINOv2" in text.get_text() for text in plot(model, "network").axes[0].texts)


def test_objects_masks_strokes_and_both_checks(network):
    strokes = np.full(MASK.shape, -1)
    strokes[19:22, 14:26] = 1
    strokes[55:58, 5:50] = 0
    examples = (
        spots_example(),
        Example(IMAGE, gold=strokes),
        Example(IMAGE, gold=ndi.label(MASK)[0]),
    )
    for example, objects in zip(examples, (True, False, True), strict=True):
        ids = "objects" if example is examples[2] else "auto"
        model = fit(example, network=network, objects=objects, gold_ids=ids)
        assert model.spec.context
        labels, table = model.with_objects(min_size=20).measure(spots(1)[0])
        assert len(table) == 2
        assert np.mean((labels > 0) == MASK) > 0.96

    model = fit(spots_example(), network=network)
    checked = model.spot_check(IMAGE, lambda point: int(MASK[*map(int, point)]), count=20)
    middles = np.array([[20, 20], [40, 70]])

    def ask(box):
        starts, stops = np.array([(side.start, side.stop) for side in box]).T
        return middles[((middles >= starts) & (middles < stops)).all(axis=1)]

    counted = model.count_check(IMAGE, ask)
    assert counted.pooled["objects"].tolist() == [2]
    for improved in (checked.model, counted.model):
        assert improved.spec.context.layer.names == model.spec.context.layer.names
        assert np.mean(improved.predict(IMAGE) == MASK) > 0.96


def test_missing_pixels_and_tiny_images(model):
    image = IMAGE.astype(np.float32)
    trained = fit(Example(image, POINTS, CLASSES), network=model.spec.context.features.folder)
    image[:9, 40:50] = np.nan
    image[60, 60] = np.inf
    assert np.isfinite(trained.probabilities(image)).all()
    for shape in (1, 1), (1, 300), (5, 2):
        assert not model.predict(np.full(shape, 50, np.uint8)).any()


def test_without_background_the_user_is_told(network):
    with pytest.warns(MmnnWarning, match="DINOv2 is not used yet: add a counter-prototype"):
        assert fit(Example(IMAGE, [(20, 20)]), network=network).spec.context is None


@pytest.mark.parametrize("field", ["prototypes", "weights", "voting", "filter_weights"])
def test_a_damaged_file_is_refused(model, field, tmp_path):
    model.save(tmp_path / "model.json")
    document = json.loads((tmp_path / "model.json").read_text())
    document["context"][field].pop()
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(MmnnError, match="damaged"):
        load(tmp_path / "model.json")
