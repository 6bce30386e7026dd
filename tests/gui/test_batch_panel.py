"""The dock's batch: what it may replace, and the experiment that it finds in a folder."""

import shutil
from pathlib import Path

import numpy as np
from folders import contents, counts, rows, write, write_images
from scenes import spots


def click_and_count(user, path):
    user.do(user.state.files.open_image, Path(path))
    user.image = user.viewer.layers[0]
    user.mark("prototype", 20, 20)
    user.mark("counter-prototype", 50, 12)
    user.press(user.tab("Count").count_objects)
    return user.tab("Files")


def test_two_projects_share_a_folder_that_then_moves_and_nothing_is_lost(user, mmnn, answer):
    write_images("lab/in/a.tif", "lab/in/b.tif")
    user.open_dock()
    page = click_and_count(user, "lab/in/a.tif")
    user.set(page.source.line_edit, "lab/in")
    user.press(page.run_batch)
    assert "replaces this project's" in page.replacement.value
    table = page.results.view
    assert table.horizontalHeader().length() <= table.viewport().width()
    user.do(user.state.files.save_project, Path("lab/first.mmnn"))
    before = contents("lab/in-results")

    user.start_afresh()
    assert not page.results.visible
    page = click_and_count(user, "lab/in/b.tif")
    user.press(page.run_batch)
    assert "already exist" in user.message
    user.do(user.state.batch.change_options, existing="overwrite")
    user.press(page.run_batch)
    assert "another project" in page.replacement.value
    user.press(page.keep_results)
    assert contents("lab/in-results") == before

    shutil.move("lab", "moved")
    write_images("moved/in/c.tif")
    user.start_afresh()
    user.do(user.state.files.open, Path("moved/first.mmnn"))
    user.set(page.source.line_edit, "moved/in")
    user.press(page.run_batch)
    assert "1 written, 2 already there" in page.log.value
    assert counts("moved/in-results/counts.csv") == {f"moved/in/{n}.tif": 2 for n in "abc"}


def test_a_reopened_project_asks_before_it_replaces_its_results(user, mmnn):
    write_images("in/a.tif")
    user.open_dock()
    page = click_and_count(user, "in/a.tif")
    user.set(page.source.line_edit, "in")
    user.press(page.run_batch)
    user.reopen(Path("p.mmnn"))
    user.set(user.tab("Count").min_size, 450)
    user.press(user.tab("Files").run_batch)
    assert "Replace this project's earlier results of 1 image(s)" in page.replacement.value
    assert counts("in-results/counts.csv") == {"in/a.tif": 2}
    user.press(page.replace_results)
    assert counts("in-results/counts.csv") == {"in/a.tif": 1}


def test_a_pattern_is_proposed_and_a_plate_map_gives_groups(user, mmnn):
    for well in ("A01", "B02"):
        write(f"in/{well}_w1.tif", spots()[0])
        write(f"in/{well}_w2.tif", np.full(spots()[0].shape, 9, np.uint8))
    write("both.tif", np.stack([spots()[0], np.full_like(spots()[0], 9)]), metadata={"axes": "CYX"})
    Path("plate.csv").write_text("Well,Drug\nA1,none\nB2,taxol\n")
    user.open_dock()
    page = click_and_count(user, "both.tif")
    assert not page.images_found.visible
    user.set(page.source.line_edit, "in")
    assert page.images_found.visible
    assert page.images_found.frame.to_numpy().tolist() == [[w, "w1, w2", w] for w in ("A01", "B02")]
    user.press(page.use_this_pattern)
    assert page.name_pattern.value == "{well}_{channel}.tif"
    user.press(page.run_batch)

    user.set(page.plate_map.line_edit, "plate.csv")
    user.set(page.group_by[1], True)
    user.press(page.run_batch)
    assert "0 written, 2 already there" in page.log.value
    assert [result.group for result in user.state.batch.folder.in_order] == ["none", "taxol"]
    page.results.view.selectRow(0)
    user.wait()
    assert user.state.annotations.image.image.channels == ("w1", "w2")

    user.set(page.group_by[1], False)
    user.set(page.plate_map.line_edit, "")
    user.press(page.run_batch)
    assert "Drug" not in rows("in-results/counts.csv")[0]
