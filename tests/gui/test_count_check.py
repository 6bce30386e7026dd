"""The count check with the mouse, on synthetic discs whose middles are known."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from gui.user import LEFT
from marked_scenes import disc_ids, field, within
from object_scenes import picture
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest

IMAGE, MIDDLES = field(0, 9, (64, 80))
OTHER_IMAGE, OTHER_MIDDLES = field(1, 6, (64, 80))


def frame_canvas(user):
    return user.dock.frame.canvas


def click_in_frame(user, y, x):
    canvas = frame_canvas(user)
    across, up = canvas.axes.transData.transform((x, y)) / canvas.device_pixel_ratio
    QTest.mouseClick(canvas, LEFT, pos=QPoint(round(across), canvas.height() - round(up)))


def mark_all(user, middles_of):
    """Click on every middle that is in sight, in the frame or not, until the check ends."""
    while session := user.state.count_check.session:
        shown = session.marking.picture
        for middle in within(middles_of(shown.frame.image), shown.box[2:]):
            click_in_frame(user, *middle)
        user.key(Qt.Key.Key_Space)


@pytest.fixture
def counted(user, tmp_path):
    (tmp_path / "in").mkdir()
    tifffile.imwrite(tmp_path / "in" / "a.tif", IMAGE)
    tifffile.imwrite(tmp_path / "in" / "b.tif", OTHER_IMAGE)
    user.open_dock()
    user.do(user.state.files.open_image, tmp_path / "in" / "a.tif")
    user.image = user.viewer.layers[0]
    user.mark("prototype", *MIDDLES[0])
    user.mark("counter-prototype", 1, 1)
    user.press(user.tab("Count").count_objects)
    return user


def test_a_check_travels_into_the_export_the_project_and_the_batch(counted, tmp_path, answer):
    user, page = counted, counted.tab("Count")
    user.press(page.count_check)
    centre = user.canvas.mapTo(user.canvas.window(), user.canvas.rect().center())
    assert user.canvas.window().childAt(centre) is frame_canvas(user)
    *_, rows, columns = user.state.count_check.session.checker.question.box
    click_in_frame(user, rows.start, columns.start)
    user.key(Qt.Key.Key_Space)
    user.key(Qt.Key.Key_Backspace)
    assert "1 marked" in user.dock.marked.value
    click_in_frame(user, rows.start, columns.start)
    mark_all(user, lambda _: MIDDLES[1:])
    assert frame_canvas(user).isHidden() and len(user.state.annotations.image.points) == 2
    assert "8 objects (exact; 9 before the check)" in page.checked_count.value

    user.do(user.state.annotations.style_class, 1, name="nuclei")
    assert "nuclei: 8 objects" in page.checked_count.value
    user.reopen(tmp_path / "p.mmnn")
    answer(tmp_path / "checked.csv")
    user.press(user.tab("Count").export_check)
    table = pd.read_csv(tmp_path / "checked.csv")
    assert table[["image", "objects", "low", "high"]].iloc[0].tolist() == ["a.tif", 8, 8, 8]

    files = user.tab("Files")
    user.do(user.state.batch.choose_folders, str(tmp_path / "in"))
    user.press(files.run_batch)
    results = tmp_path / "in-results"
    counts = pd.read_csv(results / "counts.csv")
    assert counts["checked objects"].fillna(-1).tolist() == [8, -1]
    assert "a.tif, checked in the dock" in (results / "report.html").read_text("utf-8")

    user.press(files.count_check_the_folder)
    mark_all(user, [MIDDLES, OTHER_MIDDLES].__getitem__)
    assert "15 objects (exact" in files.log.value and "count-check.csv" in user.message
    assert pd.read_csv(results / "counts.csv")["checked objects"].tolist() == [8, 6]

    user.do(user.state.counting.change_settings, exclude_border=True)
    assert "check again" in user.tab("Count").count_check_remarks.value
    assert not page.checked_count.value


def test_another_tools_objects_are_checked_through_the_slices(user):
    middles = np.array([[3, 10, 10], [8, 30, 12], [8, 14, 30]])
    ids = disc_ids(middles, (12, 40, 40), 3)
    user.image = user.viewer.add_image(picture(ids > 0), axis_labels=("z", "y", "x"))
    given = user.viewer.add_labels(np.where(ids < 3, ids, 0))
    user.open_dock()
    user.use_layer("given objects", given)
    page = user.tab("Count")
    user.press(page.count_objects)
    user.press(page.count_check)
    while session := user.state.count_check.session:
        for z, y, x in within(middles, session.marking.picture.box[1:]):
            while session.marking.z != z:
                user.key(Qt.Key.Key_Period if session.marking.z < z else Qt.Key.Key_Comma)
            click_in_frame(user, y, x)
        user.press(user.dock.next_frame)
    assert "3 objects (exact; 2 before the check)" in page.checked_count.value
    assert not page.improve_the_model.enabled
