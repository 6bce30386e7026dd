import json
from pathlib import Path

import numpy as np
import pytest
from scenes import bean_example, beans, spots_example

from napari_mmnn import MmnnError, fit, load

SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize(
    "preset", ["auto", "logical", "two-layer", "thresholded-join", "three-layer", "four-layer"]
)
def test_a_loaded_model_is_the_saved_one(preset, tmp_path):
    model = fit(bean_example({(1, 2): 1, (2, 7): 1, (0, 0): 2}), preset).with_objects(min_size=3)
    model.save(tmp_path / "a.mmnn.json")
    loaded = load(tmp_path / "a.mmnn.json")
    assert np.array_equal(loaded.scores(beans(1).image), model.scores(beans(1).image))
    assert loaded.classes == (
        (0, 1) if preset in ("thresholded-join", "three-layer") else (0, 2, 7)
    )
    loaded.save(tmp_path / "b.mmnn.json")
    assert (tmp_path / "a.mmnn.json").read_text("utf-8") == (tmp_path / "b.mmnn.json").read_text(
        "utf-8"
    )


@pytest.mark.parametrize("name", ["auto-v1", "three-layer-v1", "auto-3d-v1", "auto-v2", "auto-v3"])
def test_models_of_every_released_version_give_the_scores_they_gave(name):
    with np.load(SAVED / f"{name}.npz") as saved:
        scores = load(SAVED / f"{name}.mmnn.json").scores(saved["image"], str(saved["axes"]))
        assert np.allclose(scores, saved["scores"], rtol=1e-3, atol=2e-3)


def changed(path, value):
    def change(document):
        *parents, last = path
        for key in parents:
            document = document[key]
        document[last] = value

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (changed(["version"], 4), "version 4.*upgrade"),
        (changed(["version"], "1"), "no valid version"),
        (changed(["format"], "other"), "not a napari-mmnn model"),
        (lambda document: document.pop("network"), "damaged.*network"),
        (changed(["network", 0, "weights", 0], [1, 2]), "damaged.*rows"),
        (changed(["network", 1, "weights"], [[1, 2, 3]]), "damaged.*2 weights"),
        (changed(["network", 1, "weights", 0, 0], float("nan")), "damaged.*finite"),
        (changed(["features", "filters", 1], ["smooth", 40]), "damaged"),
        (changed(["features", "channels"], [5]), "damaged.*channels"),
        (changed(["features", "voxel"], [0, 1e-9, 1]), "damaged.*voxel"),
        (changed(["decision", "classes"], [1, 2]), "damaged.*each class"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_in_one_sentence(change, message, tmp_path):
    path = tmp_path / "m.mmnn.json"
    fit(spots_example()).save(path)
    document = json.loads(path.read_text("utf-8"))
    change(document)
    path.write_text(json.dumps(document))
    with pytest.raises(MmnnError, match=message) as caught:
        load(path)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "content", [b"", b'{"format": "napari-mmnn model", "ver', b"\x89PNG\xff", b"[" * 100_000, b"[]"]
)
def test_other_files_are_refused(content, tmp_path):
    (tmp_path / "m.json").write_bytes(content)
    with pytest.raises(MmnnError, match=r"m\.json is"):
        load(tmp_path / "m.json")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "m.json").open("wb") as stream:
        stream.truncate(2**28 + 1)
    with pytest.raises(MmnnError, match="limit of 256 MiB"):
        load(tmp_path / "m.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "m.mmnn.json"
    path.write_text("old")

    def fill_the_disk(self, *_, **__):
        self.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(MmnnError, match="No space left"):
        fit(spots_example()).save(path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("m.mmnn.json", "old")]
