"""TIFF files through napari's File > Open, and images with one file for each channel."""

import numpy as np
import pytest
import tifffile
from scenes import spots

from napari_mmnn._io.readers import stored

NAMES = "{plate}_{well}_{channel}.tif"


def open_file(user, path):
    (layer,) = user.viewer.open(path, plugin="napari-mmnn")
    return layer


def test_only_large_and_pyramidal_tiffs_stay_on_disk(user, tmp_path, monkeypatch):
    image = spots()[0]
    tifffile.imwrite(tmp_path / "small.tif", image)
    tifffile.imwrite(tmp_path / "large.tif", np.tile(image, (2, 2)))
    tifffile.imwrite(tmp_path / "unnamed axes.tif", np.stack([image] * 7))
    with tifffile.TiffWriter(tmp_path / "pyramid.tif") as writer:
        writer.write(image, subifds=1, tile=(16, 16))
        writer.write(image[::2, ::2], subfiletype=1, tile=(16, 16))
    monkeypatch.setattr(stored, "LARGE_BYTES", image.nbytes)

    small = open_file(user, tmp_path / "small.tif")
    assert isinstance(small.data, np.ndarray) and np.array_equal(small.data, image)
    assert not small.metadata  # as napari's own reader gives it
    for name in ("large.tif", "unnamed axes.tif"):
        data = open_file(user, tmp_path / name).data
        assert not isinstance(data, np.ndarray)
        assert np.array_equal(np.asarray(data), tifffile.imread(tmp_path / name))
    pyramid = open_file(user, tmp_path / "pyramid.tif")
    assert pyramid.multiscale
    assert np.array_equal(np.asarray(pyramid.data[1]), image[::2, ::2])
    (stack,) = user.viewer.open([tmp_path / "small.tif"] * 2, stack=True, plugin="napari-mmnn")
    assert np.array_equal(np.asarray(stack.data), [image, image])


@pytest.mark.parametrize("reader", ["napari", "dock"])
def test_one_channels_file_offers_the_others_and_keeps_the_clicks(user, tmp_path, reader):
    image = spots()[0]
    channels = np.stack([image // 2, image])
    for name, pixels in zip(["w1", "w2"], channels, strict=True):
        tifffile.imwrite(tmp_path / f"plate_A01_{name}.tif", pixels)
    user.open_dock()
    button = user.dock.open_its_other_channels
    assert not button.native.isVisibleTo(user.dock.native)
    path = tmp_path / "plate_A01_w2.tif"
    if reader == "napari":
        user.do(user.viewer.open, path)
    else:
        user.do(user.state.files.open_image, path)
    user.image = user.viewer.layers[0]
    user.mark("prototype", 20, 20)
    user.mark("counter-prototype", 50, 12)
    clicks = user.state.annotations.image.points
    assert button.native.isVisibleTo(user.dock.native) and "2 channels" in button.text

    user.press(button)
    assert user.names[:2] == ["plate_A01 w1", "plate_A01 w2"]
    assert "Under Channels" in user.message
    for _ in range(2):
        annotated = user.state.annotations.image
        assert annotated.image.channels == user.model.spec.inputs.channel_names == ("w1", "w2")
        assert np.array_equal(annotated.image.read(annotated.image.whole).squeeze(), channels)
        assert np.array_equal(annotated.points, clicks)
        assert len(user.state.layers.of_kind("image")) == 2
        assert not button.native.isVisibleTo(user.dock.native)
        command = user.do(user.state.files.command, tmp_path / "project.mmnn")
        assert "--names" in command and NAMES in command
        user.reopen(tmp_path / "project.mmnn")
