"""A click counts near itself, on its own image and on no other."""

import dask.array as da
import numpy as np
import pytest
from reference import similarity
from scenes import CLASSES, POINTS, spots

from napari_mmnn import Example, Model, fit, load
from napari_mmnn._image.view import as_image
from napari_mmnn._model import margins
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._network.layers import NeuronLayer


def row_of_cells(seed):
    y, x = np.indices((60, 900))
    cells = np.hypot(y - 30, x % 100 - 50) < 12
    return (50 + 120 * cells + np.random.default_rng(seed).normal(0, 5, y.shape)).astype(
        "u1"
    ), cells


IMAGE, CELLS = row_of_cells(0)
# The last cell looks like the others, and is said to be none.
CLICKS = [(30, 50), (30, 150), (30, 250), (30, 350), (5, 100), (55, 300), (30, 500), (30, 850)]
EXAMPLE = Example(IMAGE, CLICKS, [1, 1, 1, 1, 0, 0, 0, 0])


def without_terms(model):
    return Model(model.spec.changed(local=()))


def test_a_correction_mends_its_place_and_spares_its_like_elsewhere(tmp_path):
    fit(EXAMPLE).save(tmp_path / "m.json")
    model = load(tmp_path / "m.json")
    labels = model.predict(IMAGE)
    assert labels[:, 800:].sum() < 0.2 * CELLS[:, 800:].sum()
    assert labels[30, 50:600:100].all()
    assert np.array_equal(model.predict(da.from_array(IMAGE.T), "XY").compute().T, labels)


def test_nothing_of_a_clicks_place_reaches_another_image():
    model, other = fit(EXAMPLE), row_of_cells(1)[0]
    assert not np.array_equal(model.scores(IMAGE), without_terms(model).scores(IMAGE))
    for image in (other, IMAGE[:, :-1], np.hstack([IMAGE[:, :700], other[:, 700:]])):
        assert np.array_equal(model.scores(image), without_terms(model).scores(image))
    assert not fit(EXAMPLE, local=False).spec.local


def test_nor_another_time_point():
    movie = np.stack([IMAGE] * 2)
    model = fit(Example(movie, np.pad(CLICKS, ((0, 0), (1, 0))), EXAMPLE.classes, axes="TYX"))
    found, plain = model.scores(movie, "TYX"), without_terms(model).scores(movie, "TYX")
    assert [np.array_equal(found[:, t], plain[:, t]) for t in (0, 1)] == [False, True]


def test_the_terms_are_those_of_the_formula():
    spec = fit(EXAMPLE).spec
    model = Model(spec.changed(features=spec.features.changed(smoothing=())))
    responses, (y, x), local = (
        list(model.responses(IMAGE).values()),
        np.indices(IMAGE.shape),
        spec.local[0],
    )
    expected = responses[-1].astype(float)
    for neuron, place, reach, weights in zip(
        local.neurons, local.places, local.reaches, local.weights, strict=True
    ):
        left = np.maximum(1 - np.hypot(y - place[2], x - place[3]) / reach, 0)
        expected += weights[0] * left**3 * responses[neuron] ** 4
    assert np.allclose(model.scores(IMAGE)[1], expected, atol=1e-4)


@pytest.mark.parametrize("axes", ["YX", "ZYX"])
def test_the_compiled_pass_gives_the_very_values_of_the_layers(axes, monkeypatch):
    image, points = IMAGE, CLICKS
    if axes == "ZYX":
        image, points = np.stack([IMAGE] * 3), [(k % 3, *at) for k, at in enumerate(CLICKS)]
    model = fit(Example(image, points, [1, 2, 1, 2, 0, 0, 0, 0], axes=axes)).with_threshold(0.05)
    model = Model(model.spec.with_bias([0.02, -0.03]))
    assert model.spec.local
    assert margins._is_weighted_sum(model.spec)
    compiled = model.scores(image, axes)
    monkeypatch.setattr(margins, "_is_weighted_sum", lambda _: False)
    monkeypatch.setattr(margins, "_BAND_VALUES", 9999)
    assert np.array_equal(model.scores(image, axes), compiled)


def test_footprints_are_the_weights_of_smoothing():
    image = spots()[0]
    predictor = Predictor(fit(Example(image, POINTS, CLASSES)).spec, as_image(image))
    recipe = predictor.spec.features
    middle = recipe.margin[-1]
    features, side = predictor.source.around(predictor.image.whole)[:, 0], 2 * middle + 1
    listed = [features[:, y : y + side, x : x + side] for y, x in [(20, 30), (3, 3)]]
    squares = np.stack(listed, axis=1)
    scores = np.random.default_rng(0).random((1, *squares.shape[1:]), np.float32)
    expected = recipe.smooth(scores, squares)[0, :, middle, middle]
    assert (recipe.footprints(listed) * scores[0]).sum(axis=(1, 2)) == pytest.approx(expected, 1e-4)


def test_a_thousand_points_all_count_in_a_network_of_bounded_size():
    image, mask = spots()
    points = np.random.default_rng(0).integers(mask.shape, size=(1000, 2))
    model = fit(Example(image, points, mask[tuple(points.T)]))
    assert len(model.weights[0]) <= 130
    assert np.mean(model.predict(spots(1)[0]) == mask) > 0.985  # within a pixel of the rims


def test_filled_in_glass_gives_what_it_would_if_computed():
    image = np.full((200, 700), 50, np.uint8)
    image[:64, :96] = spots()[0]
    spec = fit(Example(image, POINTS, CLASSES)).spec
    box = np.s_[0:1, 0:1, 0:200, 512:700]
    quick, lazy = (Predictor(spec, as_image(data)) for data in (image, da.from_array(image)))
    assert quick.source.uniform(box)
    assert not lazy.source.uniform(box)
    assert np.array_equal(quick.margins(box), lazy.margins(box))


def test_the_second_layer_equals_a_coincidence_neuron_with_gains():
    model = fit(EXAMPLE)
    weights = model.weights[1][0]
    first = np.array(list(model.responses(IMAGE).values())[:-1]).reshape(len(weights), -1)[:, ::97]
    neuron = NeuronLayer(names=("a",), gains=abs(weights), weights=[np.sign(weights)])
    expected = similarity(first.T, weights, "inner")
    assert np.allclose(neuron.compare(first)[0] * abs(weights).sum(), expected, atol=1e-4)
