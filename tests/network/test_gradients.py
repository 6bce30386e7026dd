import numpy as np
import pytest
import reference

from napari_mmnn._network.coincidence import Coincidences
from napari_mmnn._network.gradients import through_activation, through_similarity
from napari_mmnn._network.layers import NeuronLayer

ACTIVATIONS = {
    "linear": lambda z: z,
    "sigmoid": lambda z: 1 / (1 + np.exp(-3 * z)),
    "relu": lambda z: np.maximum(z, 0),
    "step": lambda z: 1.0 * (z > 0),
}


def finite_differences(function, array):
    gradient = np.zeros(array.shape)
    for index in np.ndindex(array.shape):
        nudge = np.zeros(array.shape)
        nudge[index] = 1e-7
        gradient[index] = (function(array + nudge) - function(array - nudge)) / 2e-7
    return gradient


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("strictness", [1, 2.5])
@pytest.mark.parametrize("kind", ["coincidence", "jaccard", "interiority", "inner", "maximum"])
def test_gradients_match_finite_differences(kind, strictness, activation):
    rng = np.random.default_rng(3)
    x, w, upstream = rng.normal(size=(5, 12)), rng.normal(size=(3, 5)), rng.normal(size=(3, 12))
    mask, offsets = np.ones((3, 5), bool), np.array([0.1, -0.2, 0.05])
    mask[1, :2] = False

    def loss(x, w):
        z = [
            reference.similarity(x[m].T, row[m], kind, strictness)
            for row, m in zip(w, mask, strict=True)
        ]
        return (upstream * ACTIVATIONS[activation](np.array(z) + offsets[:, None])).sum()

    layer = NeuronLayer(
        names=("a", "b", "c"),
        weights=w,
        mask=mask,
        offsets=offsets,
        similarity=kind,
        strictness=strictness,
        activation=activation,
        slope=3,
    )
    before = through_activation(layer, layer.activate(layer.compare(x)), upstream)
    found = through_similarity(layer, x, before)
    assert np.allclose(found.weights, finite_differences(lambda w: loss(x, w), w), atol=1e-6)
    assert np.allclose(found.inputs, finite_differences(lambda x: loss(x, w), x), atol=1e-6)
    assert found.weights.any() == (activation != "step")


@pytest.mark.parametrize("power", [1, 2])
def test_the_quick_layer_for_long_runs_equals_the_general_one(power):
    rng = np.random.default_rng(0)
    x, weights, gains, upstream = (
        rng.random((7, 50)),
        rng.random((3, 7)),
        rng.random(7),
        rng.normal(size=(3, 50)),
    )
    layer = NeuronLayer(names=("a", "b", "c"), weights=weights, gains=gains, strictness=power)
    quick, general = Coincidences(x, weights, gains, power), through_similarity(layer, x, upstream)
    by_weight, by_log_gain = quick.gradients(upstream)
    assert np.allclose(quick.responses, layer.compare(x), atol=1e-5)
    assert np.allclose(by_weight, general.weights, atol=1e-4)
    expected = (general.inputs * x).sum(axis=1) + (general.weights * weights).sum(axis=0)
    assert np.allclose(by_log_gain, expected, atol=1e-4)
