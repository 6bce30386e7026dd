import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from napari_mmnn import MmnnError, coincidence
from napari_mmnn._network.layers import NeuronLayer

KINDS = ["coincidence", "jaccard", "interiority", "inner", "maximum"]
values = st.one_of(st.just(0.0), st.integers(-300, 300).map(lambda n: n / 64))


def layer_of(weights, **more):
    return NeuronLayer(names=tuple(map(str, range(len(weights)))), weights=weights, **more)


@pytest.mark.parametrize(
    ("x", "w", "expected"),
    [
        ([3, 2, 0], [1, 3, 1], [3 / 7, 3 / 5, 9 / 35, 27 / 245]),
        ([1, -2, 3], [2, 1, -1], [-1 / 7, 3 / 4, -3 / 28, -3 / 196]),
        ([0, 0], [0, 0], [1, 1, 1, 1]),
        ([0, 0], [1, -1], [0, 0, 0, 0]),
        ([1, 2], [0, 0], [0, 0, 0, 0]),
    ],
)
def test_worked_values(x, w, expected):
    settings = [("jaccard", 1), ("interiority", 1), ("coincidence", 1), ("coincidence", 2)]
    column = np.float32(x)[:, None]
    found = [layer_of([w], similarity=k, strictness=d).compare(column)[0, 0] for k, d in settings]
    assert found == pytest.approx(expected)
    assert [coincidence(x, w, strictness=d) for d in (1, 2)] == pytest.approx(expected[2:])


def test_coincidence_broadcasts():
    x, w = (
        np.random.default_rng(0).normal(size=(4, 1, 5)),
        np.random.default_rng(1).normal(size=(3, 5)),
    )
    assert np.allclose(coincidence(x, w, 2.5), reference.similarity(x, w, strictness=2.5))


@pytest.mark.parametrize("arguments", [([1], [1, 2]), ([1], [1], 0), ([np.nan], [1]), (1, 1)])
def test_coincidence_refuses_bad_input(arguments):
    with pytest.raises(MmnnError):
        coincidence(*arguments)


@pytest.mark.parametrize("kind", KINDS)
@given(data=st.data(), signed=st.booleans(), strictness=st.sampled_from([0.5, 1, 2, 5]))
def test_kernels_follow_the_formula(kind, data, signed, strictness):
    inputs, pixels = data.draw(st.integers(1, 9)), data.draw(st.sampled_from([1, 17, 300]))
    x = data.draw(arrays(np.float32, (inputs, pixels), elements=values))
    w = data.draw(arrays(float, (3, inputs), elements=values))
    x, w = (x, w) if signed else (abs(x), abs(w))
    expected = [reference.similarity(x.T, row, kind, strictness) for row in w]
    found = layer_of(w, similarity=kind, strictness=strictness).compare(x)
    assert np.allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_neuron_sees_only_its_own_inputs_scaled_by_the_gains(kind):
    rng = np.random.default_rng(0)
    x, w, gains = rng.normal(size=(4, 50)), rng.normal(size=(2, 4)), rng.uniform(0.2, 2, 4)
    mask = np.array([[1, 1, 0, 0], [0, 1, 1, 1]], bool)
    found = layer_of(w, similarity=kind, mask=mask, gains=gains).compare(x)
    twice = kind in ("inner", "maximum")  # a product takes its gain once
    for row, own, result in zip(w, mask, found, strict=True):
        scaled = (x.T * gains)[:, own], (row if twice else row * gains)[own]
        assert np.allclose(result, reference.similarity(*scaled, kind))


@pytest.mark.parametrize("inputs", [1, 27, 90, 1000])
def test_the_error_of_16_bit_arithmetic_is_bounded(inputs):
    rng = np.random.default_rng(inputs)
    x = rng.integers(20, 256, (inputs, 700), dtype=np.uint8)
    x[:, 0] = 255  # the sums at their greatest
    w, gains = rng.uniform(0.1, 1, (5, inputs)), rng.lognormal(0, 1.5, inputs)
    w[0], w[1] = x[:, 3] / 255, 1
    found = layer_of(w, gains=gains, strictness=2).compare(x)
    expected = [reference.similarity(x.T / 255 * gains, row * gains, strictness=2) for row in w]
    assert abs(found - expected).max() < 1e-3
    assert found[0, 3] == 1


@pytest.mark.parametrize("strictness", [1, 2])
@pytest.mark.parametrize("count", [0, 1, 127, 128, 129, 255, 300])
def test_8_bit_pixels_give_the_same_wherever_a_band_starts_and_ends(count, strictness):
    rng = np.random.default_rng(count)
    x, w = rng.integers(0, 256, (37, 400), dtype=np.uint8), rng.random((3, 37))
    x[:, 50], w[2] = 0, 0
    layer = layer_of(w, strictness=strictness)
    whole = layer.compare(x)
    expected = [reference.similarity(x.T / 255, row, strictness=strictness) for row in w]
    assert abs(whole - expected).max() < 1e-3
    assert whole[:, 50].tolist() == [0, 0, 1]
    for start in (0, 50, 400 - count):
        band = slice(start, start + count)
        assert np.array_equal(layer.compare(x, band), whole[:, band])


def test_a_negative_pixel_elsewhere_in_the_tile_changes_nothing():
    rng = np.random.default_rng(0)
    x, layer = rng.random((29, 300), np.float32), layer_of(rng.random((3, 29)), strictness=5)
    before = layer.compare(x)
    x[0, 0] = -1
    assert np.array_equal(layer.compare(x)[:, 1:], before[:, 1:])


def test_activations():
    z = np.float32([[-1, -2e-4, 0, 0.5]])
    steep = layer_of([[1]], activation="sigmoid", slope=5000).activate(z)
    assert steep[0] == pytest.approx([0, 1 / (1 + np.e), 0.5, 1])
    assert layer_of([[1]], activation="relu").activate(z).tolist() == [[0, 0, 0, 0.5]]
    assert layer_of([[1]], activation="step").activate(z).tolist() == [[0, 0, 0, 1]]
