import hashlib
import json
import pickle
import sys

import numpy as np
import pytest
from scipy import ndimage as ndi

from napari_mmnn import Example, MmnnError, fit, load
from napari_mmnn._image.view import as_image
from napari_mmnn._model.prediction import Predictor

onnx = pytest.importorskip("onnx")
pytest.importorskip("onnxruntime")


def write_network(path, side=96, sign=1):
    """The mean change along Y and along X, at a stride of 4. The filters know no direction."""
    steps = np.zeros((2, 3, 3, 3), np.float32)
    steps[0, 0, :, 1], steps[1, 0, 1, :] = (-sign, 0, sign), (-sign, 0, sign)
    make, info = onnx.helper.make_node, onnx.helper.make_tensor_value_info
    nodes = [
        make("Conv", ["image", "steps"], ["changes"], pads=[1] * 4),
        make("Abs", ["changes"], ["sizes"]),
        make("AveragePool", ["sizes"], ["maps"], kernel_shape=[8, 8], strides=[4, 4], pads=[2] * 4),
    ]
    graph = onnx.helper.make_graph(
        nodes,
        "directions",
        [info("image", 1, [1, 3, side, side])],
        [info("maps", 1, [1, 2, None, None])],
        [onnx.numpy_helper.from_array(steps, "steps")],
    )
    opsets = [onnx.helper.make_opsetid("", 13)]
    onnx.save(onnx.helper.make_model(graph, opset_imports=opsets, ir_version=8), path)
    return str(path)


def fibres(seed):
    """Along X on the left and along Y on the right."""
    noise = ndi.gaussian_filter(np.random.default_rng(seed).normal(size=(2, 80, 80)), (0, 0.7, 5))
    return np.hstack([noise[0], noise[1].T])


TRUTH = np.indices((80, 160))[1] >= 80
POINTS = [(y, x) for x in (15, 40, 60, 100, 120, 145) for y in (15, 40, 65)]
EXAMPLE = Example(fibres(0), POINTS, [x > 80 for _, x in POINTS])


def test_its_maps_tell_apart_what_the_filters_cannot(tmp_path):
    with_maps = fit(EXAMPLE, network=write_network(tmp_path / "n.onnx"))
    assert np.mean(with_maps.predict(fibres(1)) == TRUTH) > 0.9
    assert np.mean(fit(EXAMPLE).predict(fibres(1)) == TRUTH) < 0.75

    predictor = Predictor(with_maps.spec, as_image(fibres(1)), keep=False)
    whole = predictor.result(Predictor.scores, np.float32, 2)
    predictor = pickle.loads(pickle.dumps(predictor))
    predictor.tile = 1, 1, 37, 90
    assert np.array_equal(predictor.result(Predictor.scores, np.float32, 2), whole)


def test_the_model_file_names_the_network(tmp_path, monkeypatch):
    model = fit(EXAMPLE, network=write_network(tmp_path / "n.onnx"))
    model.save(tmp_path / "m.json")
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "n.onnx").rename(tmp_path / "elsewhere" / "n.onnx")
    with pytest.raises(MmnnError, match=r"Cannot read the network.*current folder"):
        load(tmp_path / "m.json").predict(fibres(2))
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert np.array_equal(load(tmp_path / "m.json").predict(fibres(3)), model.predict(fibres(3)))
    write_network(tmp_path / "n.onnx", sign=2)
    with pytest.raises(MmnnError, match="checksum"):
        load(tmp_path / "m.json").predict(fibres(4))


def test_what_is_wrong_is_named(tmp_path, monkeypatch):
    (tmp_path / "text.onnx").write_text("no network")
    with pytest.raises(MmnnError, match=r"text\.onnx cannot be used"):
        fit(EXAMPLE, network=str(tmp_path / "text.onnx"))
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(MmnnError, match="pip install onnxruntime"):
        fit(EXAMPLE, network=write_network(tmp_path / "n.onnx"))


def write_convolution(path, shape, before=None, after=None, **saving):
    """Eight random 3 × 3 filters, with an optional node in front and one behind."""
    make, info = onnx.helper.make_node, onnx.helper.make_tensor_value_info
    first, options = before or ("Identity", {})
    last, more_options = after or ("Identity", {})
    nodes = [
        make(first, ["x"], ["a"], **options),
        make("Conv", ["a", "w"], ["b"], pads=[1] * 4),
        make(last, ["b"], ["y"], **more_options),
    ]
    weights = np.random.default_rng(0).normal(size=(8, 3, 3, 3)).astype(np.float32)
    tensors = [onnx.numpy_helper.from_array(weights, "w")]
    graph = onnx.helper.make_graph(nodes, "g", [info("x", 1, shape)], [info("y", 1, None)], tensors)
    opsets = [onnx.helper.make_opsetid("", 13)]
    onnx.save(onnx.helper.make_model(graph, opset_imports=opsets, ir_version=8), path, **saving)
    return str(path)


FROM_LAST = ("Transpose", {"perm": [0, 3, 1, 2]})
TO_LAST = ("Transpose", {"perm": [0, 2, 3, 1]})


@pytest.mark.parametrize(
    ("shape", "before", "after", "message"),
    [
        ([1, 64, 64, 3], FROM_LAST, TO_LAST, "channels last"),
        (["n", "h", "w", 3], FROM_LAST, None, "channels last"),
        ([1, 3, 64, 64], None, TO_LAST, "channels last"),
        ([1, 3, 64, 64], None, ("GlobalAveragePool", {}), "before its pooling"),
    ],
)
def test_a_network_of_another_layout_is_refused(tmp_path, shape, before, after, message):
    with pytest.raises(MmnnError, match=message):
        fit(EXAMPLE, network=write_convolution(tmp_path / "n.onnx", shape, before, after))


def test_weights_in_a_second_file_are_used_and_checked(tmp_path):
    shape, data = [1, 3, 96, 96], tmp_path / ("é" * 70 + ".data")
    apart = {"save_as_external_data": True, "location": data.name, "size_threshold": 0}
    model = fit(EXAMPLE, network=write_convolution(tmp_path / "two.onnx", shape, **apart))
    whole = fit(EXAMPLE, network=write_convolution(tmp_path / "one.onnx", shape))
    expected = whole.probabilities(fibres(1))
    assert np.array_equal(model.probabilities(fibres(1)), expected)
    model.save(tmp_path / "m.json")

    # As format 2 saved it: under another name, and with the checksum of the graph alone.
    document = json.loads((tmp_path / "m.json").read_text()) | {"version": 2}
    maps = document["features"]["onnx"] = document["features"].pop("maps")
    maps["checksum"] = hashlib.sha256((tmp_path / "two.onnx").read_bytes()).hexdigest()
    (tmp_path / "old.json").write_text(json.dumps(document))
    assert np.array_equal(load(tmp_path / "old.json").probabilities(fibres(1)), expected)

    data.write_bytes(data.read_bytes()[::-1])
    with pytest.raises(MmnnError, match="checksum"):
        load(tmp_path / "m.json").predict(fibres(1))  # though its features are in the cache
    data.unlink()
    with pytest.raises(MmnnError, match=r"keep that file beside two\.onnx"):
        load(tmp_path / "m.json").predict(fibres(2))


def test_a_model_from_windows_finds_its_network_in_the_current_folder(tmp_path, monkeypatch):
    model = fit(EXAMPLE, network=write_network(tmp_path / "n.onnx"))
    model.save(tmp_path / "m.json")
    document = json.loads((tmp_path / "m.json").read_text())
    document["features"]["maps"]["path"] = r"C:\networks\n.onnx"
    (tmp_path / "m.json").write_text(json.dumps(document))
    monkeypatch.chdir(tmp_path)
    assert np.array_equal(load("m.json").predict(fibres(5)), model.predict(fibres(5)))
