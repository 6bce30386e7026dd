"""What the user sees of a frame, and what their clicks become. The images are synthetic."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from marked_scenes import disc_counter, field

from napari_mmnn._analysis.analysis import Analysis
from napari_mmnn._analysis.count_check import start_count_check
from napari_mmnn._analysis.marks import Marks
from napari_mmnn._areas.regions import Regions
from napari_mmnn._checks.frames.census import Census, new_record
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.frames.record import Label
from napari_mmnn._checks.record import CheckedImage
from napari_mmnn._image.tiles import shape_of
from napari_mmnn._image.view import as_image
from napari_mmnn._inspection.frame_picture import FrameReader
from napari_mmnn._inspection.marking import Marking

IMAGE, MIDDLES = field()


def check_of(images, middles, labels=()):
    """The model has found `middles` in every image."""
    regions = Regions(images[0].grid)
    census = Census(
        CheckedImage(axes="YX", regions={}),
        regions,
        np.pad(middles, ((0, 0), (2, 0))),
        np.tile([0, -1], (len(middles), 1)),
        np.full(len(middles), 50.0),
    )
    record = new_record([census] * len(images), [Label(name="cells", class_id=1), *labels], 0)
    checker = CountChecker(record, lambda _: regions)
    return checker, FrameReader(checker, images.__getitem__)


def test_marks_outside_the_frame_or_the_region_do_not_count():
    region = np.tri(*IMAGE.shape, dtype=np.uint8)
    image = as_image(IMAGE)
    checker = start_count_check(Analysis(disc_counter().spec, image, Marks(regions=region)))
    reader = FrameReader(checker, lambda _: image)
    marking = Marking(checker)
    while frame := checker.question:
        picture = reader.read(frame)
        assert np.array_equal(picture.pixels[0, 0], IMAGE[picture.box[2:]])
        assert np.array_equal(picture.in_regions[0], region[picture.box[2:]])
        marking.show(picture)
        for y, x in MIDDLES:
            marking.click(y + 0.4, x - 0.4)
        checker.mark(marking.marks)
        assert len(checker.record.answers[-1].marks) == marking.counted().sum()
    assert checker.pooled()["objects"][0] == region[*MIDDLES.T].sum()


def test_an_empty_image_stays_dark_and_a_dim_one_is_brightened():
    noise = np.random.default_rng(0).normal(40, 5, IMAGE.shape).astype(np.uint8)
    checker, reader = check_of([as_image(x) for x in (IMAGE, IMAGE // 2, noise)], MIDDLES)
    frame = checker.question
    bright, dim, empty = (reader.read(frame._replace(image=k)).rgb(0) for k in range(3))
    assert dim == pytest.approx(bright, abs=0.03) and bright.max() > 0.9
    assert np.median(empty) < 0.3


def test_objects_are_classed_in_one_contrast_for_all_images():
    labels = [Label(name="positive"), Label(name="negative")]
    checker, reader = check_of([as_image(IMAGE), as_image(IMAGE // 2)], MIDDLES, labels)
    bright, dim = (reader.read(checker.question._replace(image=k)).rgb(0) for k in range(2))
    assert dim.max() < 0.55 * bright.max()


def test_channels_have_the_colours_of_their_dyes():
    pixels = np.stack([IMAGE * 0, IMAGE])
    image = replace(as_image(pixels, "CYX"), channels=("DAPI", "GFP"))
    checker, reader = check_of([image], MIDDLES)
    picture = reader.read(checker.question)
    assert (picture.rgb(0).max(axis=(0, 1)) > 0.9).tolist() == [False, True, False]
    assert not picture.rgb(0, channel=0).any()


def test_a_slide_is_checked_without_being_read():
    slide = as_image(da.zeros((60_000, 80_000), dtype=np.uint8, chunks=4000), "YX")
    middles = np.random.default_rng(0).integers(0, 9000, (100_000, 2))
    checker, reader = check_of([slide], middles)
    for _ in range(20):
        assert max(shape_of(reader.read(checker.question).box)) < 700
        checker.answer(middles)
    row = checker.pooled().iloc[0]
    assert row["low"] <= 100_000 <= row["high"] < 150_000
    assert len(checker.record.model_dump_json()) < 500_000
