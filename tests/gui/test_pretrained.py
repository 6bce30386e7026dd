"""The switch for DINOv2, with a stand-in for the hub."""

import shutil

import huggingface_hub
import numpy as np
import pytest
from qtpy.QtWidgets import QFileDialog, QMessageBox
from scenes import spots, spots_example
from tiny_dinov2 import publish, write_tiny_weights

from napari_mmnn import fit
from napari_mmnn._gui.panels.docks import ParametersDock


@pytest.fixture
def reply(monkeypatch):
    """Presses a button of the next offer to download. Gives the offers' texts."""
    offers = []

    def choose(text):
        def press(box):
            offers.append(box.text())
            next(b for b in box.buttons() if text in b.text()).click()

        monkeypatch.setattr(QMessageBox, "exec", press)
        return offers

    return choose


def test_the_switch_asks_downloads_and_shows_its_neurons(user, reply, monkeypatch, tmp_path):
    requests = publish(monkeypatch, tmp_path)
    user.start()
    switch = user.open_dock(ParametersDock).use_context
    offers = reply("Cancel")
    user.set(switch, True)
    assert "84 MiB, licence Apache-2.0" in offers[0]
    assert not (switch.value or requests)

    reply("Download")
    with monkeypatch.context() as offline:
        offline.setattr(huggingface_hub, "hf_hub_download", lambda *_, **__: open(tmp_path / "x"))  # noqa: PTH123, SIM115
        user.set(switch, True)
    assert "could not be downloaded" in user.message
    assert not switch.value
    assert user.model.spec.context is None

    user.set(switch, True)
    assert len(requests) == 1
    assert np.array_equal(user.labels, user.model.predict(spots()[0]))
    user.do(user.state.show_neuron, "context of prototype 1")
    (layer,) = (x for x in user.viewer.layers if x.name.startswith("context"))
    assert np.allclose(layer.data, user.model.responses(spots()[0])["context of prototype 1"])

    user.set(switch, False)
    assert user.model.spec.context is None
    user.set(switch, True)
    assert user.model.spec.context
    assert len(offers) == 3  # it does not ask again


def test_a_project_without_the_weights_downloads_nothing(user, reply, monkeypatch, tmp_path):
    requests = publish(monkeypatch, tmp_path)
    user.start()
    switch = user.open_dock(ParametersDock).use_context
    reply("Download")
    user.set(switch, True)
    shutil.rmtree(tmp_path / "hub cache")
    user.mark("counter-prototype", 5, 60)
    assert "Use context" in user.message
    assert len(requests) == 1

    reply("Choose a folder")
    folder = write_tiny_weights(tmp_path / "copy")
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: folder)
    user.set(switch, False)
    user.set(switch, True)
    assert user.model.spec.context
    assert user.state.annotations.project.settings.network == "dinov2"
    assert len(requests) == 1


def test_an_opened_model_is_applied_once_its_weights_arrive(user, reply, monkeypatch, tmp_path):
    publish(monkeypatch, tmp_path)
    model = fit(spots_example(), network="dinov2")
    shutil.rmtree(tmp_path / "hub cache")
    user.image = user.viewer.add_image(spots(1)[0])
    user.open_dock()
    user.do(user.state.training.open_model, model)
    assert "needs DINOv2's weights" in user.message

    reply("Download")
    user.set(user.open_dock(ParametersDock).use_context, True)
    assert np.array_equal(user.labels, model.predict(spots(1)[0]))
    assert user.state.inspection.summary.value
