"""The count check in Python. All images are synthetic, and all answers are simulated."""

import json
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from marked_scenes import disc_counter, disc_ids, field, grid_of_middles, within
from object_scenes import picture

from napari_mmnn import Example, MmnnError, MmnnWarning, fit
from napari_mmnn._analysis import marked_objects
from napari_mmnn._analysis.objects import find
from napari_mmnn._areas.regions import Regions
from napari_mmnn._checks.frames.census import Census, new_record
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.frames.record import CountRecord, Label
from napari_mmnn._checks.record import CheckedImage
from napari_mmnn._image.tiles import overlap
from napari_mmnn._image.view import as_image
from napari_mmnn._objects.found import Found

SAVED = Path(__file__).parents[1] / "saved"
SHAPE = (400, 400)
MIDDLES = grid_of_middles(SHAPE, 16)  # 625


def check_of_ids(found, ask, shape=SHAPE, axes=None, **options):
    """A check of another tool's objects, which lie at `found`."""
    ids = disc_ids(found, shape, 2) if len(found) else np.zeros(shape, np.uint8)
    return disc_counter().count_check(picture(ids > 0), ask, axes, instances=ids, **options)


def holds(row, true):
    return row["low"] <= true <= row["high"]


def checker_of(found_by_image, seed=0, groups=None):
    """A check of a folder, from the places of each image's objects alone."""
    regions = Regions((1, 1, *SHAPE))
    censuses = [
        Census(
            CheckedImage(title=str(k), axes="YX", regions={}, group=groups[k] if groups else ""),
            regions,
            np.column_stack([np.zeros((len(found), 2)), found]),
            np.tile([0, -1], (len(found), 1)),
            np.full(len(found), 30.0),
        )
        for k, found in enumerate(found_by_image)
    ]
    record = new_record(censuses, [Label(name="cells", class_id=1)], seed)
    return CountChecker(record, lambda _: regions)


def test_few_objects_are_all_marked_and_the_count_is_exact():
    image, middles = field()
    unseen = np.vstack([middles, [[1, 1], [126, 158]]])
    check = disc_counter().count_check(image, lambda _: unseen)
    row = check.pooled.iloc[0]
    assert check.exact and row["exact"]
    assert row[["objects", "low", "high", "unchecked objects"]].tolist() == [42, 42, 42, 40]


@pytest.mark.parametrize(
    ("found", "true"),
    [(MIDDLES[::5], MIDDLES), (MIDDLES, MIDDLES[::2]), (MIDDLES[:0], MIDDLES)],
    ids=["a fifth found", "half invented", "none found"],
)
def test_frames_adapt_to_the_answers_and_never_overlap(found, true):
    boxes = []
    check = check_of_ids(found, lambda box: boxes.append(box) or true)
    row = check.pooled.iloc[0]
    assert len(boxes) == 20 and not any(overlap(*pair) for pair in combinations(boxes, 2))
    assert row["marked"] == sum(len(within(true, box)) for box in boxes)
    assert 80 < row["marked"] < 150
    assert holds(row, len(true)) and row["high"] - row["low"] < 0.6 * len(true)
    assert row["unchecked objects"] == len(found) and not check.exact
    assert check.model.spec.identity() == disc_counter().spec.identity()


def test_a_faultless_model_still_gets_an_interval():
    row = check_of_ids(MIDDLES, lambda _: MIDDLES).pooled.iloc[0]
    assert abs(row["objects"] - 625) <= 6
    assert 560 < row["low"] < 620 and 630 < row["high"] < 690


def test_the_interval_holds_in_a_folder_that_is_too_large_to_keep():
    rng = np.random.default_rng(0)
    truth = [rng.integers(0, 400, (rng.integers(200, 900), 2)) for _ in range(16)]
    found = [middles[: int(len(middles) * rng.uniform(0.5, 1))] for middles in truth]
    total = sum(map(len, truth))
    rows = []
    for seed in range(8):
        checker = checker_of(found, seed)
        checker.ask_until(20, lambda frame: truth[frame.image])
        rows.append(checker.pooled().iloc[0])
    assert sum(holds(row, total) for row in rows) >= 7
    assert np.mean([row["objects"] for row in rows]) == pytest.approx(total, rel=0.06)


def test_each_group_is_corrected_by_its_own_frames():
    groups = ["control", "treated"] * 3
    held = []
    for seed in range(5):
        checker = checker_of([MIDDLES, MIDDLES[::2]] * 3, seed, groups)
        checker.ask_until(30, lambda _: MIDDLES)
        table = checker.by_group(dict(zip("012345", groups, strict=True))).set_index("group")
        assert table["unchecked objects"].tolist() == [1875, 939]
        assert table["frames"].min() >= 11 and table["images"].tolist() == [3, 3]
        widths = table["high"] - table["low"]
        assert widths["control"] < widths["treated"] and table["low"]["treated"] > 1600
        held += [holds(row, 1875) for _, row in table.iterrows()]
    assert sum(held) >= 9


@pytest.mark.parametrize("true_there", [MIDDLES, MIDDLES[:0]], ids=["blind", "empty"])
def test_frames_tell_images_where_the_model_is_blind_from_empty_ones(true_there):
    found = [MIDDLES] * 16 + [MIDDLES[:0]] * 4
    truth = [MIDDLES] * 16 + [true_there] * 4
    total = sum(map(len, truth))
    for seed in range(3):
        checker = checker_of(found, seed)
        checker.ask_until(20, lambda frame: truth[frame.image])
        row = checker.pooled().iloc[0]
        assert holds(row, total) and row["objects"] == pytest.approx(total, rel=0.08)


def test_only_objects_in_a_region_count():
    regions = np.zeros(SHAPE, np.uint8)
    regions[:64, :80] = 1
    regions[200:264, 300:][np.tri(64, 100, dtype=bool)] = 2
    check = check_of_ids(MIDDLES[::2], lambda _: MIDDLES, regions=regions, frames=40)
    assert check.exact
    assert check.counts["objects"].tolist() == np.bincount(regions[*MIDDLES.T])[1:].tolist()


def test_a_volume_is_asked_about_in_boxes():
    shape = (48, 96, 96)
    middles = grid_of_middles(shape, 12)
    boxes = []
    check = check_of_ids(
        middles[np.arange(256) % 4 > 0],
        lambda box: boxes.append(box) or middles,
        shape,
        "ZYX",
        spacing=(2, 1, 1),
    )
    assert any(box[0] != slice(0, 48) for box in boxes)
    assert holds(check.pooled.iloc[0], 256) and check.pooled["low"][0] > 192


def test_time_points_have_rows_of_their_own_and_a_lazy_image_gives_the_same():
    fields = [field(0), field(1, 25)]
    movie = np.stack([image for image, _ in fields])
    middles = np.vstack([np.insert(places, 0, t, axis=1) for t, (_, places) in enumerate(fields)])
    check = disc_counter().count_check(movie, lambda _: middles, "TYX")
    assert check.counts[["t", "objects"]].to_numpy().tolist() == [[0, 40], [1, 25]]
    assert check.pooled["objects"].tolist() == [65]
    lazy = disc_counter().count_check(da.from_array(movie, (1, 50, 50)), lambda _: middles, "TYX")
    pd.testing.assert_frame_equal(lazy.counts, check.counts)


def test_an_index_gets_an_interval_that_mends_wrong_classes():
    ids = disc_ids(MIDDLES, SHAPE, 2)
    positive = np.arange(625) % 5 < 2
    bright = np.arange(625) % 5 < 1  # the model sees half of the positive ones
    image = picture(np.append(0, 0.4 + 0.6 * bright)[ids])
    names = ["positive" if is_bright else "negative" for is_bright in bright[:20]]
    model = disc_counter().with_object_classes(image, MIDDLES[:20], names, instances=ids)
    answer = {"positive": MIDDLES[positive], "negative": MIDDLES[~positive]}
    table = model.count_check(image, lambda _: answer, instances=ids).pooled
    table = table.set_index("object class")
    row = table.loc["positive"]
    assert row["unchecked objects"] == 125 and holds(row, 250) and holds(table.loc[""], 625)
    assert 0.25 < row["share low"] < 0.4 < row["share high"] < 0.55
    assert abs(table["objects"][1:].sum() - table["objects"][""]) <= 1
    with pytest.raises(MmnnError, match="for all of them, or for none"):
        model.count_check(image, lambda _: {1: MIDDLES[::2], **answer}, instances=ids)


def test_the_marks_improve_the_model():
    image, middles = field()
    specked = image.copy()
    for y, x in grid_of_middles(image.shape, 24):
        if np.linalg.norm(middles - (y, x), axis=1).min() > 10:
            specked[y : y + 3, x : x + 3] = 190
    model = disc_counter().with_objects(min_size=2)
    assert len(model.measure(specked)[1]) > 45
    better = model.count_check(specked, lambda _: middles).model
    assert len(better.measure(specked)[1]) == 40
    assert better.spec.trained_on.count_check_frames > 0


def test_a_window_is_not_taken_for_the_glass_in_the_images_corner():
    image, middles = field()
    example = Example(image, [*middles[:3], (0, 0)], [1, 1, 1, 0])
    spec = fit(example, objects=True).spec
    evidence = replace(find(spec, as_image(image)).evidence, is_glass=lambda box: box[3].start < 9)
    window = (slice(0, 1), slice(0, 1), slice(0, 128), slice(80, 160))
    cropped = marked_objects._cropped(evidence, window, with_scores=True)
    objects = Found(cropped, cropped.image, spec.objects, spec.class_name).select(spec.objects)
    assert objects.count >= (middles[:, 1] >= 82).sum()


def test_too_few_frames_and_many_skipped_ones_are_warned_of():
    replies = iter([MIDDLES, None] * 3)

    def ask(_):
        reply = next(replies, "stop")
        if isinstance(reply, str):
            raise KeyboardInterrupt
        return reply

    with pytest.warns(MmnnWarning) as caught:
        check = check_of_ids(MIDDLES, ask)
    said = " ".join(str(warning.message) for warning in caught)
    assert "Only 3 frame(s)" in said and "3 of 6 frames" in said
    assert check.pooled["frames"][0] == 3


def test_no_answer_gives_no_number():
    with pytest.warns(MmnnWarning):
        check = check_of_ids(MIDDLES, lambda _: None)
    assert check.pooled[["objects", "low", "high"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ask": "YX"}, "must be a function"),
        ({"frames": 0}, "frames 0"),
        ({"frames": 201}, "1 to 200"),
        ({"seed": -1}, "seed -1"),
        ({"ask": lambda _: 5}, "not a list of middles"),
        ({"ask": lambda _: [[1, 2, 3]]}, r"shape \(objects, 2\)"),
        ({"ask": lambda _: [[1, np.nan]]}, "not a list of middles"),
        ({"ask": lambda _: {"foci": []}}, "'foci', which is no class"),
        ({"regions": np.zeros((128, 160), int)}, "region"),
    ],
)
def test_bad_input_is_refused(given, message):
    with pytest.raises(MmnnError, match=message):
        disc_counter().count_check(field()[0], **{"ask": lambda _: []} | given)


def test_a_saved_check_goes_on_as_if_it_had_not_stopped():
    unbroken = checker_of([MIDDLES[::2]])
    unbroken.ask_until(7, lambda _: MIDDLES)
    saved = CountRecord.model_validate_json(unbroken.record.model_dump_json())
    resumed = CountChecker(saved, unbroken.regions)
    resumed.answer([])
    resumed.take_back()
    for checker in (unbroken, resumed):
        checker.ask_until(14, lambda _: MIDDLES)
    assert resumed.record.answers == unbroken.record.answers


def test_a_check_of_version_1_gives_the_numbers_that_it_gave():
    saved = json.loads((SAVED / "count-check-v1.json").read_text("utf-8"))
    table = CountChecker(CountRecord.checked(saved["record"])).pooled()
    assert table[["objects", "low", "high"]].to_numpy().tolist() == saved["pooled"]
    saved["record"]["answers"][0]["block"] = 99
    with pytest.raises(MmnnError, match="known block"):
        CountRecord.checked(saved["record"])


def test_specks_that_a_limit_leaves_out_give_no_reason_to_change_the_model():
    """Without the limit, the marks would raise the smallest size until the specks are gone."""
    image, middles = field()
    specked = np.vstack([image, picture(np.zeros((40, 160), bool))])
    for x in range(4, 156, 8):
        specked[140:143, x : x + 3] = specked[156:159, x : x + 3] = 190
    for given, is_changed in (({}, True), ({"area (unit²)": (5, None)}, False)):
        model = disc_counter().with_objects(min_size=2, limits=given)
        better = model.count_check(specked, lambda _: middles, frames=40, spacing=(0.5, 0.5)).model
        assert (better.spec.objects != model.spec.objects) == is_changed


def test_a_window_keeps_the_places_that_limits_name():
    image, middles = field()
    view = as_image(image, spacing=(0.5, 0.5))
    box = (slice(0, 1), slice(0, 1), slice(0, 128), slice(60, 160))
    window = marked_objects.Window(0, box, *[None] * 4)
    for limits in ({"x (px)": (100.5, None)}, {"class 1: x (unit)": (50.25, None)}):
        spec = disc_counter().with_objects(limits=limits).spec
        (search,) = marked_objects._searches(spec, [window], {0: view}, None, None)
        objects = search.select(marked_objects._in_window(spec.objects, window))
        assert objects.count == (middles[:, 1] > 100.5).sum()
