import numpy as np
import pandas as pd
import pytest
from object_scenes import any_spec, blobs, discs, found_in
from scipy import ndimage as ndi

from napari_mmnn._analysis.objects import find
from napari_mmnn._errors import Cancelled
from napari_mmnn._image.view import as_image
from napari_mmnn._objects import ObjectSettings, necks, shapes


def by_scipy(labels, fill):
    ids = np.zeros(labels.shape, int)
    for k in (1, 2):
        mask = labels == k
        if fill:
            mask |= ndi.binary_fill_holes(mask) & (labels == 0) & (ids == 0)
        ids += (ndi.label(mask)[0] + ids.max()) * mask
    return ids


@pytest.mark.parametrize("fill", [False, True])
@pytest.mark.parametrize(("axes", "shape"), [("YX", (70, 90)), ("ZYX", (20, 30, 33))])
@pytest.mark.parametrize("seed", range(3))
def test_objects_are_joined_across_tiles(seed, axes, shape, fill, monkeypatch):
    monkeypatch.setattr(shapes, "_RUNS_AT_ONCE", 500)
    labels = blobs(shape, seed, sigma=1 + seed % 2)
    labels[(labels == 2) & (blobs(shape, 9) > 0)] = 1
    image = np.random.default_rng(seed).integers(0, 4000, shape)
    settings = ObjectSettings(fill_holes=fill)
    whole, tiled = (
        found_in(labels, axes, image=image, tile=tile).select(settings)
        for tile in (None, (1, 7, 16, 13))
    )
    assert np.array_equal(whole.ids, by_scipy(labels, fill))
    assert np.array_equal(tiled.ids, whole.ids)
    pd.testing.assert_frame_equal(tiled.table(), whole.table())


def test_clumps_are_cut_whole_though_they_cross_tiles(monkeypatch):
    centres = np.random.default_rng(0).uniform(0, 150, (40, 2))
    labels, settings = (discs(centres, shape=(150, 150)) > 0) * 1, ObjectSettings(split=True)
    whole = found_in(labels).select(settings)
    monkeypatch.setattr(necks, "_AT_ONCE", 0)
    tiled = found_in(labels, tile=(1, 1, 32, 32)).select(settings)
    assert whole.count > ndi.label(labels)[1]
    assert np.array_equal(tiled.ids, whole.ids)


def test_ids_are_read_in_steps_and_in_the_images_axes():
    labels = blobs((40, 3, 50), 0)
    ids = found_in(labels, "XTY", tile=(1, 1, 16, 16)).select().ids
    whole = np.asarray(ids)
    assert np.array_equal(whole > 0, labels > 0)
    for index in (np.s_[3:31:4, 1], np.s_[..., 7], np.s_[5:5], np.s_[-1, :, ::9]):
        assert np.array_equal(ids[index], whole[index])


def test_work_that_was_stopped_goes_on_where_it_was():
    def stop(done, total):
        if done == 10:
            raise Cancelled

    labels, totals = blobs((64, 64), 0), set()
    found = found_in(labels, tile=(1, 1, 16, 16))
    with pytest.raises(Cancelled):
        found.select(progress=stop)
    objects = found.select(progress=lambda done, total: totals.add(total))
    assert totals == {7}
    assert np.array_equal(objects.ids, by_scipy(labels, False))


def test_another_tools_objects_keep_their_ids_in_a_column():
    given = np.array([0, 900, 7, 2**40])[discs([(15, 15), (15, 27), (45, 15)])]
    given[60, 90] = 7
    objects = find(any_spec(), as_image(given > 0), instances=given, tile=(1, 1, 16, 16)).select()
    table = objects.table()
    assert table["label"].tolist() == [7, 900, 2**40]
    assert np.array_equal(np.append(0, table["label"])[np.asarray(objects.ids)], given)


@pytest.mark.parametrize("value", [True, 255])
def test_another_tools_mask_is_taken_as_its_connected_areas(value):
    truth = discs([(15, 15), (15, 45), (45, 15)])
    given = (truth > 0) * value
    objects = find(None, as_image(truth), instances=given, tile=(1, 1, 16, 16)).select()
    assert np.array_equal(objects.ids, truth)
    assert objects.warnings == []


def test_class_ids_given_as_objects_are_doubted():
    given = np.array([0, 1, 2, 1, 2])[discs([(15, 15), (15, 45), (45, 15), (45, 45)])]
    objects = find(None, as_image(given), instances=given, tile=(1, 1, 16, 16)).select()
    assert objects.count == 2
    assert objects.warnings[0].text.startswith("The 2 given objects lie in 4 separate patches.")
