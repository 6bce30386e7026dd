"""Checks of single images go from a project into a batch. All answers are simulated."""

import zipfile
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from folders import write
from marked_scenes import disc_counter, disc_ids, field

from napari_mmnn._analysis.analysis import Analysis
from napari_mmnn._analysis.count_check import start_count_check
from napari_mmnn._analysis.spot_check import Subject, start_check
from napari_mmnn._areas.regions import Shape
from napari_mmnn._batch import count_check, spot_check
from napari_mmnn._batch.store.folder import read_folder
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._image.view import as_image
from napari_mmnn._project.annotated_image import AnnotatedImage
from napari_mmnn._project.file import load_project, save_project
from napari_mmnn._project.project import Project
from napari_mmnn._project.sources import Source

SAVED = Path(__file__).parents[1] / "saved"
IMAGE, MIDDLES = field(0, 9, (64, 80))
LEFT = Shape(name="left", vertices=((0, 0), (0, 40), (64, 40), (64, 0)))


def checked_image(name="in/a.tif"):
    """With both checks of one region. The user sees one disc fewer than the model."""
    image = as_image(IMAGE)
    sources = [Source(path=str(Path(name).resolve()))] if name else []
    annotated = AnnotatedImage("a", image, regions=(LEFT,), sources=sources)
    seen = MIDDLES[MIDDLES[:, 1] < 40][1:]
    mask = disc_ids(seen, IMAGE.shape) > 0
    spots = start_check(disc_counter().spec, [Subject(image, (LEFT,))])
    spots.ask_until(20, lambda question: int(mask[question.point]))
    frames = start_count_check(Analysis(disc_counter().spec, image, annotated.marks))
    frames.ask_until(20, lambda _: seen)
    keys = {"checked_regions": annotated.regions_key, "counted_regions": annotated.regions_key}
    return replace(annotated, check=spots.record, count_check=frames.record, **keys), spots, frames


@pytest.fixture
def run(mmnn):
    write("in/a.tif", IMAGE)
    write("in/b.tif", field(1, 6, (64, 80))[0])

    def run(annotated, *options, model=None):
        save_project(Project([annotated], model=model or disc_counter(), current=True), "p.mmnn")
        status, printed = mmnn("predict", "p.mmnn", "in", "-o", "out", *options)
        assert status == 0, printed
        return Path("out/report.html").read_text("utf-8")

    return run


def test_the_batch_gives_the_figures_that_the_dock_gave(run):
    annotated, spots, frames = checked_image()
    assert "checked in the dock" not in run(replace(annotated, check=None, count_check=None))
    report = run(annotated, "--overwrite")
    assert report.count("a.tif, checked in the dock") == 2

    areas = pd.read_csv("out/areas.csv").query("`class` == 1")
    in_dock = spots.table().iloc[1][["fraction", "low", "high"]].tolist()
    columns = ["checked fraction", "checked low", "checked high"]
    assert areas[columns].iloc[0].tolist() == pytest.approx(in_dock)
    assert areas[columns].iloc[1].isna().all()
    counts = pd.read_csv("out/counts.csv").iloc[0]
    assert counts["checked objects"] == frames.table()["objects"][0] == counts["objects"] - 1
    assert set(pd.read_csv("out/spot-check.csv")["checked in"]) == {"dock"}


def test_a_check_of_something_else_is_left_out_with_a_note(run):
    annotated, *_ = checked_image()
    model = disc_counter().with_objects(exclude_border=True)
    report = run(annotated, "--spacing", "0.5", model=model)
    for kind in ("spot check", "count check"):
        assert f"Its {kind} from the dock is left out" in report
    assert not list(Path("out").glob("*-check.csv"))

    moved = replace(annotated, regions=(LEFT.changed(vertices=((0, 0), (0, 70), (60, 0))),))
    assert "checked in the dock" not in run(moved, "--overwrite")


def test_a_saved_project_and_a_saved_folder_keep_their_checks(mmnn):
    (annotated,) = load_project(SAVED / "project-v3-checks.mmnn").images
    assert len(annotated.current_spot_check.answers) == 20
    row = CountChecker(annotated.current_count_check).table().iloc[0]
    assert (row["region name"], row["exact"]) == ("left", True)
    assert row["objects"] == (MIDDLES[:, 1] < 40).sum() - 1

    with zipfile.ZipFile(SAVED / "batch-v2-checks.zip") as archive:
        archive.extractall()
    folder = read_folder(Path("out"))
    assert folder.in_order[0].record.findings.checks.keys() == {"spot-check", "count-check"}
    assert spot_check.check_folder(folder).answered == 5
    checker = count_check.check_folder(folder)
    assert checker.answered == 1
    assert count_check.frame_reader(folder, checker).read(checker.question).pixels.any()
