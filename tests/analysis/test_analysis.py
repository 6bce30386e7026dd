"""What an analysis says beside its numbers, and what it reuses."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from object_scenes import clicks_on, touching_discs

from napari_mmnn import Example, MmnnWarning, fit
from napari_mmnn._analysis.analysis import Analysis, AnalysisSettings
from napari_mmnn._analysis.marks import Marks
from napari_mmnn._image.view import as_image
from napari_mmnn._notices import NoticeKind
from napari_mmnn._objects import ObjectSettings

IMAGE, IDS = touching_discs(0)


@cache
def model(objects):
    return fit(Example(IMAGE, *clicks_on(IDS, IMAGE)), objects=objects)


def kinds(notices):
    return [notice.kind for notice in notices]


def test_the_models_own_prediction_as_labels_gives_the_same_learned_objects():
    learned = model(objects=True)
    ids, table = learned.measure(IMAGE)
    again, table_again = learned.measure(IMAGE, labels=learned.predict(IMAGE))
    assert np.array_equal(ids, again)
    pd.testing.assert_frame_equal(table, table_again)


def test_other_labels_give_their_own_outlines_and_a_warning():
    some = (IDS > 0) & (IDS <= 10)
    with pytest.warns(MmnnWarning, match="not this model's prediction"):
        ids, _ = model(objects=True).measure(IMAGE, labels=some)
    assert np.array_equal(ids > 0, some)


@pytest.mark.parametrize(
    ("learned", "settings", "expected"),
    [
        (False, ObjectSettings(), []),
        (False, ObjectSettings(exclude_border=True, min_size=300), [NoticeKind.LEFT_OUT]),
        (False, ObjectSettings(fill_holes=True), [NoticeKind.OBJECT_AREA]),
        (True, None, [NoticeKind.OBJECT_AREA]),
    ],
)
def test_objects_add_up_to_the_area_of_their_class_or_a_note_says_why(learned, settings, expected):
    spec = model(objects=learned).spec
    analysis = Analysis(spec, as_image(IMAGE), settings=AnalysisSettings(settings or spec.objects))
    assert set(expected) <= set(kinds(analysis.object_notes))
    if not expected:
        assert analysis.object_notes == []
        assert analysis.object_table["pixels"].sum() == analysis.areas["pixels"][1]


def test_missing_pixels_are_warned_of_with_each_table_and_once_in_all():
    image = IMAGE.astype(np.float32)
    spec = fit(Example(image, *clicks_on(IDS, IMAGE))).spec
    image[:10] = np.nan
    analysis = Analysis(spec, as_image(image))
    for warnings in (analysis.area_warnings, analysis.object_warnings, analysis.warnings):
        assert kinds(warnings) == [NoticeKind.MISSING_PIXELS]


def test_a_revised_analysis_gives_what_a_new_one_gives_and_does_not_search_again():
    spec, image = model(objects=True).spec, as_image(IMAGE)
    first = Analysis(spec, image, interactive=True)
    total = first.counts["objects"].sum()
    marks = Marks(regions=[[(0, 0), (0, 160), (80, 160), (80, 0)]])
    settings = replace(first.settings, objects=spec.objects.changed(exclude_border=True))
    revised = first.revised(marks, settings)
    new = Analysis(spec, image, marks, settings)
    assert revised.search is first.search
    assert 0 < len(revised.object_table) < total
    pd.testing.assert_frame_equal(revised.object_table, new.object_table)
    pd.testing.assert_frame_equal(revised.areas, new.areas)
