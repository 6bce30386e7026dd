import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scenes import POINTS, spots

from napari_mmnn import MmnnError, fit
from napari_mmnn._analysis.objects import find
from napari_mmnn._analysis.spot_check import Subject, start_check
from napari_mmnn._areas.regions import Shape
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.view import as_image
from napari_mmnn._objects.corrections import Corrections, Remove
from napari_mmnn._project.annotated_image import BACKGROUND_PAINT, AnnotatedImage
from napari_mmnn._project.file import load_project, save_project
from napari_mmnn._project.project import ClassStyle, Project
from napari_mmnn._project.sources import Source, identify

SAVED = Path(__file__).parents[1] / "saved"
NAME = '=<b>"核"</b>'


@pytest.fixture
def saved(tmp_path):
    image, folder = spots()[0], tmp_path / "first"
    (folder / "images").mkdir(parents=True)
    tifffile.imwrite(folder / "images" / "a.tif", image)
    source = identify(Source(path=str(folder / "images" / "a.tif")), image).source
    one = AnnotatedImage("a", as_image(image), POINTS, np.array([7, 0]), sources=[source])
    project = Project([one], {7: ClassStyle(name=NAME, colour="#123456")})
    save_project(Project([one], project.classes, model=fit(project.examples())), folder / "p.mmnn")
    return folder / "p.mmnn"


def test_a_project_opens_after_its_folder_has_moved(saved):
    moved = Path(shutil.move(saved.parent, saved.parent.with_name("second")))
    project = load_project(moved / "p.mmnn")
    assert np.array_equal(project.images[0].image.data, spots()[0])
    assert project.classes[7].name == NAME
    assert project.model.classes == (0, 7)
    with zipfile.ZipFile(moved / "p.mmnn") as archive:
        assert archive.namelist() == ["project.json", "model.json"]


@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda path: tifffile.imwrite(path, np.zeros((3, 5)))]
)
def test_a_missing_image_loses_nothing(saved, damage):
    image = saved.parent / "images" / "a.tif"
    damage(image)
    project = load_project(saved)
    assert project.images[0].missing
    with pytest.raises(MmnnError, match="'a' is missing"):
        project.examples()
    save_project(project, saved)
    tifffile.imwrite(image, spots()[0])
    assert np.array_equal(load_project(saved).examples()[0].points, POINTS)


def test_projects_of_every_released_version_open_whole():
    project = load_project(SAVED / "project-v1.mmnn")
    (one,) = project.images
    assert (one.image.axes, one.image.spacing, one.image.unit) == (
        "YX",
        {"Y": 0.5, "X": 0.5},
        "µm",
    )
    assert (one.points.tolist(), one.classes.tolist()) == (
        [[20, 20], [40, 70], [50, 12]],
        [2, 7, 0],
    )
    assert (one.corner, np.unique(one.paint).tolist()) == ((10, 5), [0, 2, BACKGROUND_PAINT])
    assert {k: style.name for k, style in project.classes.items()} == {2: "small", 7: NAME}
    assert (project.settings.preset, project.settings.radius, project.objects["min_size"]) == (
        "two-layer",
        2,
        5,
    )
    assert project.model.predict(one.image)[[20, 50], [20, 12]].tolist() == [2, 0]


def full_project():
    """With every kind of work. tests/saved/project-v2.mmnn and v3 were saved from it."""
    pixels, mask = spots()
    image = replace(as_image(pixels, "YX", {"Y": 0.5, "X": 0.5}), unit="µm")
    marks = np.zeros((3, *mask.shape), np.uint16)
    marks[0, 19:22, 19:22], marks[0, 50, 5:20] = 1, BACKGROUND_PAINT
    marks[1, 2:8, 50:56], marks[2, :, 48:] = 2, 4
    paint, correction, halves = map(SparseArray.of, marks)
    edits = (Remove(points=[(0, 0, 40, 70)]),)
    one = AnnotatedImage(
        *("a", image, POINTS, np.array([1, 0]), paint),
        corrections=Corrections(correction, edits),
        regions=(Shape(name=NAME, vertices=[(0, 0), (0, 95), (63, 95), (63, 0)]),),
        object_clicks=(((0, 0, 20, 20), NAME),),
        typed_spacing={"Y": 0.5, "X": 0.5},
    )
    two = AnnotatedImage(
        "b", image, strokes=paint, region_mask=halves, given_objects=correction, set_aside=True
    )
    project = Project([one, two], objects={"min_size": 7}, relative_to=(0, 1), current=True)
    model = project.finished(fit(project.examples()[:1]))
    checker = start_check(model.spec, [Subject(image)], seed=3)
    for _ in range(4):
        checker.answer(int(mask[checker.question.point]))
    one = replace(one, check=checker.record, checked_regions=one.regions_key)
    return replace(project, images=[one, two], model=model)


@pytest.mark.parametrize("version", [2, 3, None])
def test_every_kind_of_work_is_kept(version, tmp_path):
    path = SAVED / f"project-v{version}.mmnn" if version else tmp_path / "p.mmnn"
    if not version:
        save_project(full_project(), path)
    project = load_project(path)
    one, two = project.images
    assert np.array_equal(one.image.data, spots()[0])
    assert (one.points.tolist(), one.classes.tolist()) == (POINTS.tolist(), [1, 0])
    arrays = one.paint, two.strokes, two.region_mask, two.given_objects
    assert [np.count_nonzero(array) for array in arrays] == [24, 24, 64 * 48, 36]
    assert (one.regions[0].name, one.object_clicks) == (NAME, (((0, 0, 20, 20), NAME),))
    assert (len(one.check.answers), one.checked_regions) == (4, one.regions_key)
    assert (one.typed_spacing["X"], two.set_aside, project.relative_to) == (0.5, True, (0, 1))
    spec = project.model.spec
    objects = find(spec, one.image).select(spec.objects, one.corrections, one.regions, None)
    found = [objects.at((0, 0, *pixel)) > 0 for pixel in ((20, 20), (40, 70), (4, 52))]
    assert (spec.objects.min_size, objects.count, found) == (7, 2, [True, False, True])


def test_paint_becomes_a_gold_standard():
    paint = np.array([[0, 3, BACKGROUND_PAINT]], np.uint16)
    one = AnnotatedImage(
        "a", as_image(np.zeros((2, 4))), np.empty((0, 2)), np.empty(0, int), paint, (1, 1)
    )
    whole = slice(0, 2), slice(0, 4)
    assert one.gold("unknown")[whole].tolist() == [[-1] * 4, [-1, -1, 3, 0]]
    assert one.gold("background")[whole].tolist() == [[-1] * 4, [-1, 0, 3, 0]]


def test_newer_damaged_and_pickled_projects_are_refused(saved):
    with zipfile.ZipFile(saved) as archive:
        document = json.loads(archive.read("project.json"))
    content = saved.read_bytes()
    saved.write_bytes(content[: len(content) // 2])
    with pytest.raises(MmnnError, match="damaged"):
        load_project(saved)
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("project.json", json.dumps(document | {"version": 4}))
    with pytest.raises(MmnnError, match="upgrade"):
        load_project(saved)
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("project.json", json.dumps(document))
        with archive.open("paint-0.npy", "w") as stream:
            np.save(stream, np.array([{}]))
    with pytest.raises(MmnnError, match="damaged"):
        load_project(saved)


def test_a_changed_array_is_not_taken_for_its_file(tmp_path):
    pixels = np.stack([spots(seed)[0] for seed in range(2)])
    tifffile.imwrite(tmp_path / "c.tif", pixels, imagej=True, metadata={"axes": "CYX"})
    assert identify(Source(path=str(tmp_path / "c.tif")), pixels[1]).source.channel == 1
    assert identify(Source(path=str(tmp_path / "c.tif")), pixels + 1) is None


@pytest.mark.parametrize("original_stays", [True, False])
def test_a_moved_project_does_not_take_another_image_of_the_same_name(saved, original_stays):
    elsewhere = saved.parent.with_name("elsewhere")
    (elsewhere / "images").mkdir(parents=True)
    tifffile.imwrite(elsewhere / "images" / "a.tif", spots(1)[0])
    shutil.copy(saved, elsewhere)
    if not original_stays:
        shutil.rmtree(saved.parent)
    (image,) = load_project(elsewhere / "p.mmnn").images
    assert image.missing != original_stays
    assert np.array_equal(image.image.data, spots()[0]) == original_stays


def test_an_image_whose_metadata_was_edited_is_still_the_same(saved):
    tifffile.imwrite(saved.parent / "images" / "a.tif", spots()[0], description="calibrated")
    assert not load_project(saved).images[0].missing


@pytest.mark.parametrize("joined_by", ["pattern", "layers"])
def test_every_file_of_a_joined_image_must_be_the_same(tmp_path, joined_by):
    first, second = tmp_path / "a_DAPI.tif", tmp_path / "a_GFP.tif"
    pixels = np.stack([spots(seed)[0] for seed in (0, 1)])
    for path, channel in zip((first, second), pixels, strict=True):
        tifffile.imwrite(path, channel)
    if joined_by == "pattern":
        sources = [Source(path=str(first), axes="CYX", names="{well}_{channel}.tif")]
    else:
        sources = [Source(path=str(path), axes="YX") for path in (first, second)]
    image = AnnotatedImage("a", as_image(pixels, "CYX"), POINTS, np.array([1, 0]), sources=sources)
    save_project(Project([image]), tmp_path / "p.mmnn")
    (work,) = load_project(tmp_path / "p.mmnn").work().values()

    def is_recognised():
        in_batch = work["fingerprint"].matches(first, None, work["axes"])
        assert load_project(tmp_path / "p.mmnn").images[0].missing != in_batch
        return in_batch

    for path, channel in zip((first, second), pixels, strict=True):
        tifffile.imwrite(path, channel, description="calibrated")
    assert is_recognised()
    tifffile.imwrite(second, spots(2)[0])
    assert not is_recognised()
