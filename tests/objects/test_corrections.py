import pickle
from pathlib import Path

import numpy as np
import pytest
from object_scenes import any_spec, blobs, discs, found_in

from napari_mmnn import MmnnError
from napari_mmnn._analysis.objects import find
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.view import as_image
from napari_mmnn._objects import ObjectSettings
from napari_mmnn._objects.corrections import Add, Corrections, Cut, Merge, Remove, Split

CENTRES = [(15, 15), (15, 45), (45, 15), (45, 28)]  # the last two touch


def scene(radius=8, **options):
    return found_in((discs(CENTRES, radius) > 0).astype(np.uint8), **options)


def at(*points):
    return [(0, 0, *point) for point in points]


def after(found, *edits, settings=None, corrections=None):
    objects = found.select(settings, corrections)
    for edit in edits:
        objects = found.select(settings, objects.with_edit(edit))
    return objects


def painted(found, index, value, corrections=None):
    corrections = corrections or Corrections()
    paint = corrections.paint.copy() if corrections.painted else SparseArray((64, 96), np.uint16)
    paint[index] = value
    return corrections.with_paint(paint, found.image)


@pytest.mark.parametrize("tile", [None, (1, 1, 16, 16)])
@pytest.mark.parametrize(
    ("edit", "count", "corrected"),
    [
        (Remove(points=at((10, 12))), 2, 0),
        (Merge(points=at((15, 15), (15, 45))), 2, 1),
        (Merge(points=at((15, 30))), 2, 1),
        (Split(points=at((45, 15), (45, 28))), 4, 2),
        (Split(points=at((45, 20))), 4, 2),
        (Cut(points=at((30, 21), (70, 21))), 4, 2),
        (Add(points=at((40, 70))), 4, 1),
    ],
)
def test_an_edit_changes_count_and_table_and_outlasts_a_new_prediction(
    edit, count, corrected, tile
):
    objects = after(scene(tile=tile), edit)
    table = objects.table()
    assert (objects.count, len(table), table["corrected"].sum()) == (count, count, corrected)
    assert table["pixels"].tolist() == np.bincount(np.ravel(objects.ids))[1:].tolist()
    saved = Corrections.from_saved(objects.corrections.to_saved())
    assert saved.digest() == objects.corrections.digest() != Corrections().digest()
    for radius in (7, 8, 9.5):
        assert scene(radius, tile=tile).select(None, saved).count == count


def test_splitting_cuts_at_the_neck_and_loses_no_pixel():
    truth = discs(CENTRES)
    for edit in (Split(points=at((45, 20))), Split(points=at((42, 12), (47, 27)))):
        ids = np.asarray(after(scene(), edit).ids)
        assert np.array_equal(ids > 0, truth > 0)
        assert (ids != truth).sum() <= 9


def test_an_added_object_gets_its_outline_from_the_image():
    truth = discs([*CENTRES, (40, 70)], [8, 8, 8, 8, 11])
    found = found_in(((truth > 0) & (truth < 5)).astype(np.uint8), image=(truth > 0) * 100.0)
    objects = after(found, Add(points=at((41, 72))), settings=ObjectSettings(min_size=1000))
    assert (objects.count, objects.left_out) == (1, {"too small": 3})
    assert ((np.asarray(objects.ids) > 0) != (truth == 5)).sum() < 0.15 * (truth == 5).sum()
    later = found_in((truth > 0).astype(np.uint8)).select(None, objects.corrections)
    assert later.count == 4  # the model's own find there is not counted again


def test_an_object_added_where_the_image_shows_none_has_the_usual_size():
    labels = (discs(CENTRES[:2]) > 0).astype(np.uint8)
    for seed in range(5):
        image = np.random.default_rng(seed).normal(100.0 * labels, 3)
        sizes = after(found_in(labels, image=image), Add(points=at((42, 70)))).sizes
        assert sizes[2] == pytest.approx(sizes[0], rel=0.1)


def test_a_removed_object_does_not_take_a_neighbour_that_has_since_joined_it():
    corrections = scene().select().with_edit(Remove(points=at((15, 15))))
    merged = (discs([*CENTRES, (15, 30)], [8, 8, 8, 8, 9]) > 0).astype(np.uint8)
    objects = found_in(merged).select(None, corrections)
    assert [objects.at(place) for place in at((15, 15), (15, 45))] == [0, 1]


@pytest.mark.parametrize("given", [False, True])
def test_painting_and_erasing(given):
    found = scene(tile=(1, 1, 32, 32))
    if given:
        found = find(any_spec(), found.image, instances=np.minimum(discs(CENTRES), 3) * 7)
    size = int((discs(CENTRES) == 1).sum())
    corrections = painted(found, np.s_[30:34, 60:70], 2)
    corrections = painted(found, np.s_[15, 18:26], 2, corrections)
    corrections = painted(found, np.s_[:30, 45], 1, corrections)
    table = found.select(None, corrections).table()
    assert len(table) == 5
    assert {size + 3, 40} < set(table["pixels"])
    assert table["corrected"].sum() == 4
    assert found.select().count == 3


def test_paint_overrules_an_earlier_removal():
    found = scene()
    corrections = found.select().with_edit(Remove(points=at((15, 15))))
    corrections = painted(found, np.s_[13:17, 13:17], 2, corrections)
    objects = found.select(None, corrections)
    assert objects.table()["pixels"][objects.at((0, 0, 15, 15)) - 1] == 16
    labels = corrections.on_labels((discs(CENTRES) > 0).astype(np.uint8), found.image)
    assert np.array_equal(labels, objects.class_labels)


def test_paint_recomputes_only_its_tiles():
    done = []

    def run(work, items, progress):
        done.append(len(items))
        return map(pickle.loads(pickle.dumps(work)), reversed(items))

    found = scene(tile=(1, 1, 16, 16), run=run)
    found.select()
    found.select(ObjectSettings(min_size=300, split=True, fill_holes=True))
    assert found.select(None, painted(found, np.s_[2:4, 70:72], 2)).count == 4
    assert done == [24, 1]


def test_deleting_2_of_23_and_keeping_the_rest_as_a_gold_standard_gives_21():
    centres = [(12 + 24 * (k // 6), 12 + 15 * (k % 6)) for k in range(23)]
    labels = (discs(centres, shape=(100, 100)) > 0).astype(np.uint8)
    labels[0, 0] = 1
    settings = ObjectSettings(split=True, min_size=10)
    removals = [Remove(points=at(centre)) for centre in centres[7:9]]
    before = after(found_in(labels), *removals, settings=settings)
    gold, corrections = before.as_gold()
    assert np.array_equal(gold, before.class_labels)
    retrained = found_in(np.roll(labels, 3, 0))
    objects = retrained.select(settings, Corrections.from_saved(corrections.to_saved()))
    assert (before.count, objects.count) == (21, 21)
    assert np.array_equal(objects.ids, before.ids)
    assert after(retrained, Remove(points=at(centres[0])), corrections=corrections).count == 20


def test_edits_in_a_volume_of_a_movie():
    pair = discs([(10, 12, 12), (10, 12, 25)], shape=(21, 25, 40)) > 0
    found = found_in(np.stack([pair, pair]).astype(np.uint8), "TZYX", tile=(1, 8, 16, 16))
    for edit in (Split(points=[(1, 10, 12, 14)]), Cut(points=[(1, 10, 0, 18), (1, 10, 24, 18)])):
        table = after(found, edit).table()
        assert table["t"].tolist() == [0, 1, 1]
        assert table["x (px)"].tolist() == pytest.approx([18.5, 12, 25], abs=0.3)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (Remove(points=at((2, 90))), "no object here"),
        (Remove(points=at((200, 2))), "outside the image"),
        (Add(points=at((15, 15))), "object here already"),
        (Merge(points=at((60, 94))), "no two objects"),
        (Merge(points=at((15, 15), (16, 16))), "in one object"),
        (Split(points=at((15, 15), (15, 45))), "different objects"),
    ],
)
def test_a_click_that_means_nothing_says_so(edit, message):
    with pytest.raises(MmnnError, match=message):
        scene().select().with_edit(edit)


def test_corrections_of_another_image_or_a_damaged_file_are_refused():
    corrections = scene().select().with_edit(Remove(points=at((45, 15))))
    with pytest.raises(MmnnError, match="another image"):
        corrections.on_labels(np.zeros((20, 20), int), as_image(np.zeros((20, 20))))
    with pytest.raises(MmnnError, match="damaged"):
        Corrections.from_saved({"edits": corrections.to_saved()["edits"][:-9]})


def unchanged(before, after):
    """How many objects have exactly the same pixels in both images of ids."""
    before, after = np.asarray(before.ids), np.asarray(after.ids)
    masks = (before == k for k in range(1, before.max() + 1))
    return sum(bool(after[m][0] and np.array_equal(m, after == after[m][0])) for m in masks)


@pytest.mark.parametrize(
    "settings",
    [
        ObjectSettings(min_size=30),
        ObjectSettings(limits={"pixels": (None, 120)}),
        ObjectSettings(exclude_border=True, split=True),
    ],
)
def test_any_edit_changes_its_objects_and_no_others(settings):
    """Objects that a filter hides lie everywhere, and none may come to light in pieces."""
    found, rng = found_in((blobs((64, 96), 1) == 1).astype(np.uint8)), np.random.default_rng(0)
    before, made = found.select(settings), set()
    assert before.left_out
    for kind, gone, new in [(Add, 0, 1), (Remove, 1, 0), (Split, 1, 2), (Merge, 2, 1)] * 8:
        place = rng.choice(np.argwhere((np.asarray(before.ids) == 0) == (kind is Add)))
        try:
            corrections = before.with_edit(kind(points=at(place)))
        except MmnnError:
            continue
        now = found.select(settings, corrections)
        assert unchanged(before, now) == before.count - gone
        assert now.count == before.count - gone + new or (
            kind is Add and settings.exclude_border and now.count == before.count
        )
        made.add(kind)
    assert len(made) == 4


def test_a_cut_leaves_a_hidden_object_on_its_line_alone():
    found = found_in((discs(CENTRES[:2], [8, 4]) > 0).astype(np.uint8))
    settings = ObjectSettings(min_size=100)
    assert after(found, Cut(points=at((15, 0), (15, 60))), settings=settings).count == 2
    with pytest.raises(MmnnError, match="crosses no object"):
        after(found, Cut(points=at((0, 45), (30, 45))), settings=settings)


@pytest.mark.parametrize("version", [1, 2])
def test_saved_corrections_give_the_objects_and_the_digest_that_they_gave(version):
    """Version 1 was saved by release 0.2.0, whose edits all teach the model."""
    with np.load(Path(__file__).parents[1] / "saved" / f"corrections-v{version}.npz") as file:
        saved = dict(file)
    corrections = Corrections.from_saved(saved)
    labels = (blobs((64, 96), 1) == 1).astype(np.uint8)
    objects = found_in(labels).select(ObjectSettings(min_size=30), corrections)
    assert np.array_equal(objects.ids, saved["ids"])
    assert corrections.digest() == saved["digest"]
    assert len(corrections.lessons) == {1: 10, 2: 0}[version]
