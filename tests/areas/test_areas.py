"""Areas against plain counts of the labels."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scenes import CLASSES, POINTS, spots, spots_example

from napari_mmnn import Example, MmnnError, MmnnWarning, fit
from napari_mmnn._analysis.analysis import Analysis
from napari_mmnn._analysis.areas import find_areas
from napari_mmnn._analysis.marks import Marks
from napari_mmnn._image.view import Image, as_image


@pytest.fixture(scope="module")
def model():
    return fit(spots_example())


def test_the_whole_image_in_physical_units(model):
    image, _ = spots()
    found = int(model.predict(image).sum())
    table = model.areas(Image(image, "YX", {"Y": 0.5, "X": 0.25}, "µm"))
    assert table.to_dict("list") == {
        "region": [1, 1],
        "region name": ["whole image"] * 2,
        "class": [0, 1],
        "class name": ["background", "class 1"],
        "pixels": [6144 - found, found],
        "area (µm²)": [(6144 - found) / 8, found / 8],
        "fraction": [(6144 - found) / 6144, found / 6144],
        "missing pixels": [0, 0],
    }


def test_volumes_for_each_time_point_and_region_of_one_plane(model):
    rng = np.random.default_rng(0)
    labels, regions = rng.integers(2, size=(3, 2, 9, 8)), rng.choice([0, 7, 10**9], (9, 8))
    table = model.areas(
        np.zeros(labels.shape), "ZTYX", spacing=(2, 60, 1, 0.5), labels=labels, regions=regions
    )
    assert len(table) == 8
    for row in table.to_dict("records"):
        inside = labels[:, row["t"], regions == row["region"]] == row["class"]
        assert (row["volume (unit³)"], row["fraction"]) == (inside.sum(), inside.mean())


def test_a_stack_with_no_slice_spacing_gets_no_volume(model):
    zeros = np.zeros((2, 8, 8), np.uint8)
    table = model.areas(zeros, "ZYX", spacing={"Y": 1, "X": 1}, labels=zeros)
    assert not [name for name in table if "unit" in name]


def test_overlapping_regions_are_each_measured_in_full(model):
    image, mask = spots()
    regions = {
        name: [(0, 0), (0, right), (64, right), (64, 0)] for name, right in [("a", 40), ("b", 96)]
    }
    table = model.areas(image, labels=mask, regions=regions).query("`class` == 1")
    assert table["region name"].tolist() == ["a", "b"]
    assert table["pixels"].tolist() == [mask[:, :40].sum(), mask.sum()]


def test_fractions_relative_to_other_classes(model):
    image, mask = spots()
    for reference in "background", 0, ["0"]:
        table = model.areas(image, labels=mask, relative_to=reference)
        assert table["fraction"].tolist() == [1, mask.sum() / (mask == 0).sum()]
        assert set(table["relative to"]) == {"background"}
    for both in [0, 1], "background, class 1", "1,0":
        table = model.areas(image, labels=mask, relative_to=both)
        assert (table["fraction"][1], table["relative to"][1]) == (
            mask.mean(),
            "background + class 1",
        )
    assert model.areas(image, labels=0 * mask, relative_to=1)["fraction"].isna().all()
    with pytest.raises(MmnnError, match="no class 'tissue'"):
        model.areas(image, relative_to="tissue")


def test_a_class_that_was_only_painted_is_counted(model):
    image, mask = spots()
    table = model.areas(image, labels=mask * 5)
    assert table.set_index("class")["pixels"].to_dict() == {
        0: (mask == 0).sum(),
        1: 0,
        5: mask.sum(),
    }


@pytest.mark.parametrize("masked", [False, True])
def test_missing_pixels_are_counted_apart(model, masked):
    image, mask = spots()
    lost = np.broadcast_to(np.arange(96) >= 48, mask.shape)
    image = np.ma.array(image, mask=lost) if masked else np.where(lost, np.nan, image)
    with pytest.warns(MmnnWarning, match="3,072 of 6,144 pixels are missing"):
        table = model.areas(image, labels=mask)
    assert table["fraction"][1] == mask[:, :48].mean()
    assert table["missing pixels"].tolist() == [3072, 3072]


def test_a_region_outside_the_image_is_warned_of(model):
    with pytest.warns(MmnnWarning, match="No pixel of the image lies in 'far'"):
        table = model.areas(spots()[0], regions={"far": [(100, 0), (100, 9), (200, 0)]})
    assert table["pixels"].tolist() == [0, 0]
    with pytest.warns(MmnnWarning, match="0 everywhere"):
        assert model.areas(spots()[0], regions=np.zeros((64, 96), int)).empty


def test_a_region_of_a_mask_with_no_object_is_counted_as_zero(model):
    image, mask = spots()
    regions = np.broadcast_to(np.digitize(np.arange(96), [35, 50]) + 1, mask.shape)
    analysis = Analysis(model.spec, as_image(image), Marks(regions, labels=mask))
    assert analysis.counts["objects"].tolist() == [1, 0, 1]


def test_polygons_without_names_and_masked_masks(model):
    image, mask = spots()
    left, corner = np.array([(0, 0), (0, 48), (64, 48), (64, 0)]), [(0, 0), (0, 2), (2, 0)]
    table = model.areas(image, labels=mask, regions=[left, corner]).query("`class` == 1")
    assert table["pixels"].tolist() == [mask[:, :48].sum(), 0]
    assert model.areas(image, labels=mask, regions=left)["pixels"].sum() == 64 * 48
    hidden = np.ma.array(np.ones_like(mask), mask=mask)
    assert model.areas(image, labels=mask, regions=hidden)["fraction"].tolist() == [1, 0]
    with pytest.raises(MmnnError, match="from 0 up"):
        model.areas(image, labels=hidden)


def test_paths_and_lists_of_images_are_refused(model):
    image, _ = spots()
    for given in {"image": "a.tif"}, {"image": image, "regions": "a.tif"}:
        with pytest.raises(MmnnError, match="open it with read"):
            model.areas(**given)
    with pytest.raises(MmnnError, match="one image at a time"):
        model.areas([image, image[:60]])
    assert model.areas([image, image[::2, ::2]]).equals(model.areas(image))


@pytest.mark.parametrize("method", ["areas", "measure"])
def test_another_bit_depth_is_warned_of_in_a_lazy_image_too(method):
    image = spots()[0].astype(np.uint16)
    model = fit(Example(image, POINTS, CLASSES), normalise=False)
    with pytest.warns(MmnnWarning):
        getattr(model, method)(da.from_array(image * 200))


def test_tiles_and_workers_give_what_memory_gives(model):
    image = np.tile(spots()[0], (2, 12))
    regions = {"wedge": [(0, 0), (128, 500), (10, 1150)]}
    steps = []

    def elsewhere(work, items, progress):
        return [pickle.loads(pickle.dumps(work))(item) for item in items]

    whole = model.areas(image, regions=regions, labels=model.predict(image))
    lazy = da.from_array(image, 100)
    tiled = model.areas(lazy, regions=regions, progress=lambda *step: steps.append(step))
    sent, _ = find_areas(model.spec, as_image(lazy), regions=regions, run=elsewhere)
    for table in tiled, sent, model.areas(image, regions=regions):
        pd.testing.assert_frame_equal(table, whole)
    assert steps[-1][0] == steps[-1][1] > 1
