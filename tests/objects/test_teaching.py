"""What the corrections of release 0.2.0 teach the model, on synthetic scenes."""

from functools import cache

import numpy as np
from object_scenes import clicks_on, discs, picture, touching_discs

from napari_mmnn import Example, fit
from napari_mmnn._objects.corrections import Corrections, Merge, Remove, Split

CENTRES = [(16 + 32 * (k // 5), 16 + 32 * (k % 5)) for k in range(15)]
DEBRIS = np.arange(15) % 3 == 0
CLICKS = [*CENTRES[1:3], (32, 32), (64, 100), (5, 64)], [1, 1, 0, 0, 0]


def with_debris():
    ids = discs(CENTRES, shape=(96, 160))
    return picture(np.append(0, np.where(DEBRIS, 0.65, 1))[ids])


def removing(numbers, teaches):
    edits = (Remove(points=[(0, 0, *CENTRES[k])], teaches=teaches) for k in numbers)
    # One split teaches nothing. It marks an older project, so all its confidences have one scale.
    return Corrections(edits=(*edits, Split(points=[(0, 0, 2, 2)], teaches=teaches)))


@cache
def confidence(*removed, teaches=True):
    image = with_debris()
    model = fit(Example(image, *CLICKS, corrections=removing(removed, teaches)), objects=True)
    assert [p.click for p in model.spec.prototypes][:5] == [0, 1, 2, 3, 4]
    ids, table = model.measure(image)
    return np.append(0, table["confidence"])[ids[tuple(np.transpose(CENTRES))]]


def test_corrections_of_some_objects_teach_the_model_about_similar_ones():
    before, after = confidence(), confidence(0, 3, 6)
    assert (after < 0.8 * before)[DEBRIS].all() and (after > before)[~DEBRIS].all()
    assert confidence(4, 5)[~DEBRIS].all()  # objects like the clicked ones are not unlearned


def test_new_corrections_teach_nothing():
    assert np.array_equal(confidence(0, 3, 6, teaches=False), confidence(teaches=False))


def test_splits_and_merges_move_the_depth_of_a_neck():
    image, ids = touching_discs(0)
    point = [(0, 0, 9, 9)]
    depths = [
        fit(
            Example(image, *clicks_on(ids, image), corrections=Corrections(edits=edits)),
            objects=True,
        ).spec.objects.split_depth
        for edits in [(Split(points=point),) * 3, (), (Merge(points=point),) * 3]
    ]
    assert depths[0] < depths[1] < depths[2]
