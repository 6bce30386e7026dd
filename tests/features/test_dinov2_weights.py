"""Getting DINOv2's weights, and what the user is told when they are missing."""

import pickle
import shutil
import socket
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import tifffile
from safetensors.numpy import load_file, save_file
from scenes import spots, spots_example
from tiny_dinov2 import publish, write_tiny_weights

from napari_mmnn import MmnnError, MmnnWarning, fit, load
from napari_mmnn._errors import Cancelled
from napari_mmnn._features.cache import SHARED_CACHE
from napari_mmnn._features.dinov2 import weights
from napari_mmnn._features.dinov2.patches import WINDOW_CACHE
from napari_mmnn._image.view import as_image
from napari_mmnn._model.prediction import Predictor

IMAGE = spots()[0]


@pytest.fixture(autouse=True)
def requests(monkeypatch, tmp_path):
    return publish(monkeypatch, tmp_path)


def test_the_name_downloads_once_and_says_what(requests, capsys):
    fit(spots_example())
    with pytest.warns(MmnnWarning, match="no effect"):
        fit(spots_example(), "logical", network="dinov2")
    assert not requests

    model = fit(spots_example(), network="dinov2")
    fit(spots_example(), network="DINOv2")
    assert requests == [(weights.REPOSITORY, "model.safetensors", weights.REVISION)]
    assert "84 MiB, licence Apache-2.0" in capsys.readouterr().err
    features = model.spec.context.features
    assert (features.checksum, features.folder) == (weights.CHECKSUM, None)


def test_a_download_reports_its_bytes_and_can_be_stopped():
    def stop(done, total):
        raise Cancelled

    with pytest.raises(Cancelled):
        weights.download(stop)
    reports = []
    weights.download(lambda done, total: reports.append(done / total))
    assert reports == [0.5, 1]


def test_a_failed_or_damaged_download_says_what_to_do(monkeypatch, tmp_path):
    with monkeypatch.context() as offline:

        def fail(*_, **__):
            raise OSError("no route to host")

        offline.setattr(huggingface_hub, "hf_hub_download", fail)
        with pytest.raises(MmnnError, match=r"no route to host.*mmnn download FOLDER"):
            fit(spots_example(), network="dinov2")

    write_tiny_weights(tmp_path / "hub", seed=1)
    with pytest.raises(MmnnError, match=r"damaged.*try again"):
        fit(spots_example(), network="dinov2")
    write_tiny_weights(tmp_path / "hub")
    assert fit(spots_example(), network="dinov2").spec.context


def test_a_saved_model_never_downloads_and_finds_any_copy(requests, monkeypatch, tmp_path):
    folder = write_tiny_weights(tmp_path / "weights [1] é")
    model = fit(spots_example(), network=Path(folder))
    expected = model.probabilities(IMAGE)
    model.save(tmp_path / "model.json")
    moved = shutil.move(folder, tmp_path / "moved")

    with pytest.raises(MmnnError, match=r"they are not in .*weights.*mmnn download"):
        load(tmp_path / "model.json").predict(IMAGE)
    write_tiny_weights(Path(folder), seed=1)
    with pytest.raises(MmnnError, match="checksum differs"):
        model.predict(IMAGE)  # although its features are in the cache

    monkeypatch.setenv("MMNN_DINOV2", str(moved))
    assert np.array_equal(load(tmp_path / "model.json").probabilities(IMAGE), expected)
    monkeypatch.delenv("MMNN_DINOV2")
    weights.remember_folder(Path(moved))
    assert np.array_equal(load(tmp_path / "model.json").probabilities(IMAGE), expected)
    assert not requests


def test_the_name_finds_a_folder_of_that_name_and_a_typing_error_is_explained(
    requests, monkeypatch, tmp_path
):
    monkeypatch.chdir(tmp_path)
    write_tiny_weights(tmp_path / "dinov2")
    assert fit(spots_example(), network="dinov2").spec.context
    assert not requests
    with pytest.raises(MmnnError, match="give the name dinov2 or a folder"):
        fit(spots_example(), network="dino2")


def test_a_worker_without_the_weights_is_named(tmp_path):
    folder = write_tiny_weights(tmp_path / "weights", seed=2)
    predictor = Predictor(fit(spots_example(), network=folder).spec, as_image(IMAGE))
    sent = pickle.dumps(predictor)
    assert len(sent) < 200_000  # the weights do not travel
    WINDOW_CACHE.clear()
    SHARED_CACHE.clear()
    whole = predictor.image.whole
    assert np.array_equal(pickle.loads(sent).labels(whole), predictor.labels(whole))

    WINDOW_CACHE.clear()
    SHARED_CACHE.clear()
    shutil.rmtree(folder)
    with pytest.raises(MmnnError, match=f"computer {socket.gethostname()} .*MMNN_DINOV2"):
        pickle.loads(sent).labels(whole)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "There is no model.safetensors"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "is damaged"),
        (lambda path: without(path, "embeddings.register_tokens"), "no register tokens"),
        (lambda path: without(path, "layernorm.bias"), "lacks 'layernorm.bias'"),
    ],
)
def test_a_folder_with_something_else_is_refused(spoil, message, tmp_path):
    folder = write_tiny_weights(tmp_path / "weights")
    spoil(tmp_path / "weights" / "model.safetensors")
    with pytest.raises(MmnnError, match=f"{message}.*mmnn download FOLDER"):
        fit(spots_example(), network=folder)


def without(path, name):
    save_file({key: values for key, values in load_file(path).items() if key != name}, path)


def test_the_commands_from_a_download_to_a_batch(mmnn, requests, tmp_path):
    Path("images").mkdir()
    for seed in range(2):
        tifffile.imwrite(f"images/{seed}.tif", spots(seed)[0])
    Path("points.csv").write_text("y,x,class\n20,20,1\n50,12,0\n")
    train = "train", "images/0.tif", "--points", "points.csv", "-o", "m.mmnn.json"
    assert mmnn(*train, "--set", "network=dinov2")[0] == 0
    assert mmnn("download", "copy")[0] == 0
    assert len(requests) == 1

    shutil.rmtree(tmp_path / "hub cache")
    status, printed = mmnn("predict", "m.mmnn.json", "images", "-o", "out")
    assert status != 0
    assert printed.count("needs DINOv2's weights") == 1  # at once, and not for each image
    assert not Path("out").exists()

    weights.remember_folder(Path("copy"))
    assert mmnn("predict", "m.mmnn.json", "images", "-o", "out")[0] == 0
    (labels,) = Path("out").rglob("1*labels*.tif")
    assert np.array_equal(tifffile.imread(labels), load("m.mmnn.json").predict(spots(1)[0]))
    assert "DINOv2" in Path("out/report.html").read_text("utf-8")
