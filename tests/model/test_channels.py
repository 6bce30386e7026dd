"""Segmenting on some channels, which are found by name where there are names."""

import dask.array as da
import numpy as np
import pytest
from scenes import CLASSES, POINTS, spots

from napari_mmnn import Example, MmnnError, MmnnWarning, fit, load
from napari_mmnn._image.view import Image

_NOISE = np.random.default_rng(1).integers(255, size=(2, 64, 96), dtype=np.uint8)
PLANES = {"GFP": _NOISE[0], "DAPI": spots()[0], "RFP": _NOISE[1], "Cy5": spots(2)[0]}


def named(*names, lazy=False, called=None):
    data = np.stack([PLANES[name] for name in names])
    return Image(da.from_array(data) if lazy else data, "CYX", channels=called or names)


@pytest.mark.parametrize("wanted", ["DAPI", "dapi", 1, "1", [1], np.array([1])], ids=repr)
def test_one_channel_gives_the_model_of_that_channel_alone(wanted):
    image = named(*PLANES)
    model = fit(Example(image, POINTS, CLASSES), channels=wanted)
    alone = fit(Example(PLANES["DAPI"], POINTS, CLASSES))
    assert (model.scores(image) == alone.scores(PLANES["DAPI"])).all()
    with pytest.warns(MmnnWarning, match="no names, and were taken to be 'GFP', 'DAPI'"):
        assert (model.predict(image.data, "CYX") == model.predict(image)).all()
    ids, table = model.measure(image)
    for name, plane in PLANES.items():
        assert table[f"mean intensity {name}"][0] == pytest.approx(plane[ids == 1].mean())


@pytest.mark.parametrize("lazy", [False, True])
def test_a_saved_model_finds_its_channels_by_name(lazy, tmp_path):
    model = fit(Example(named(*PLANES), POINTS, CLASSES), channels=["Cy5", "DAPI", "GFP"])
    model.save(tmp_path / "model.json")
    expected = model.scores(named(*PLANES))
    for order in ("Cy5", "DAPI", "GFP"), ("DAPI", "RFP", "Cy5", "GFP"):
        found = load(tmp_path / "model.json").scores(named(*order, lazy=lazy))
        assert (np.asarray(found) == expected).all()


def test_training_images_are_matched_by_name_too():
    first, same, swapped = (
        Example(named(*order), POINTS, CLASSES)
        for order in (("GFP", "DAPI"), ("GFP", "DAPI"), ("DAPI", "GFP"))
    )
    assert (fit([first, swapped]).weights[0] == fit([first, same]).weights[0]).all()


def test_other_names_are_warned_of_or_refused():
    model = fit(Example(named("GFP", "DAPI"), POINTS, CLASSES), channels="DAPI")
    with pytest.warns(MmnnWarning, match="matched by position"):
        model.predict(named("GFP", "DAPI", called=("488", "405")))
    for image in named("RFP", "GFP"), named("GFP", "RFP", "Cy5"):
        with pytest.raises(MmnnError, match="reads the channel"):
            model.predict(image)
    with pytest.raises(MmnnError, match="trained on 2 channel"):
        model.predict(PLANES["DAPI"])


@pytest.mark.parametrize("wanted", ["YFP", 2, -1])
def test_a_channel_that_is_not_there_is_refused(wanted):
    with pytest.raises(MmnnError, match="from 0 to 1, or from 'GFP', 'DAPI'"):
        fit(Example(named("GFP", "DAPI"), POINTS, CLASSES), channels=wanted)
