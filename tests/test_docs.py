"""The manual's examples run, on the files that the demo writes."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer
from imageio.v3 import imread, imwrite

import napari_mmnn
from napari_mmnn._cli import main
from napari_mmnn._cli.app import COMMANDS, make_app
from napari_mmnn._image.view import as_image
from napari_mmnn._io.points import read_points
from napari_mmnn._training.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    page for page in PAGES if re.search(r"```python|^mmnn ", page.read_text("utf-8"), re.M)
]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with pytest.raises(SystemExit, match="0"):
        main(["demo", "-o", str(folder)])
    # Some pages show an experiment, with a file for each channel.
    red, green, _ = imread(folder / "image.png").transpose(2, 0, 1)
    for name, pixels in {"plate_A01_w1": red, "plate_A01_w2": green}.items():
        imwrite(folder / f"{name}.tif", pixels)
    for shift, group in enumerate(("control", "treated")):
        (folder / "experiment" / group).mkdir(parents=True)
        for channel, pixels in {"DAPI": red, "GFP": green >> shift}.items():
            imwrite(folder / "experiment" / group / f"field1_{channel}.tif", pixels)
    return folder


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, demo, mmnn, monkeypatch):
    shutil.copytree(demo, ".", dirs_exist_ok=True)
    monkeypatch.setattr("builtins.input", lambda _: "0")  # for `mmnn check`
    given = {"image": imread("image.png"), "gold": imread("gold.tif")}
    given["points"], given["classes"] = read_points("points.csv", as_image(given["image"]))
    text = page.read_text("utf-8")
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(code, dict(given))
    for command in re.findall(r"^mmnn (.*)", text.replace("\\\n", ""), re.M):
        status, printed = mmnn(*shlex.split(command))
        assert status == 0, printed


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    ]
    assert len(links) > 20
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_links_to_sections_find_them():
    def sections(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    lost = [
        (page.name, target, section)
        for page in PAGES
        for target, section in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text("utf-8"))
        if section not in sections(page.parent / (target or page.name))
    ]
    assert lost == []


def test_the_reference_has_every_command_with_its_flags():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name, command in typer.main.get_command(make_app(COMMANDS)).commands.items():
        (row,) = re.findall(rf"^\| `{name}[ `][A-Z|. ].*", text, re.M)
        flags = [one.opts for one in command.params if one.opts[0].startswith("-")]
        named = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", row))
        assert [own for own in flags if named.isdisjoint(own)] == []
        assert named <= {flag for own in flags for flag in own}


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    members = [name for name in dir(napari_mmnn.Model) if not name.startswith("_")]
    options = set(Settings.model_fields) - {"preset", "layers", "seed"}
    names = (*napari_mmnn.__all__, "MultisetClassifier", *members, *options)
    assert [name for name in names if f"`{name}" not in text] == []
