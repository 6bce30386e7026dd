"""The manual's examples run, on the files that the demo writes."""

import re
import shlex
from pathlib import Path

import pytest
from imageio.v3 import imread
from npe2 import PluginManifest

import napari_mmnn
from napari_mmnn._image.view import as_image
from napari_mmnn._io.points import read_points
from napari_mmnn._training.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    page for page in PAGES if re.search(r"```python|^mmnn ", page.read_text("utf-8"), re.M)
]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, mmnn):
    assert mmnn("demo", "-o", ".")[0] == 0
    given = {"image": imread("image.png"), "gold": imread("gold.tif")}
    given["points"], given["classes"] = read_points("points.csv", as_image(given["image"]))
    text = page.read_text("utf-8")
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(code, dict(given))
    for command in re.findall(r"^mmnn (.*)", text, re.M):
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


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    members = [name for name in dir(napari_mmnn.Model) if not name.startswith("_")]
    options = set(Settings.model_fields) - {"preset", "layers", "seed"}
    assert [
        name for name in (*napari_mmnn.__all__, *members, *options) if f"`{name}" not in text
    ] == []


def test_the_manifest_is_valid_and_keeps_its_ids():
    manifest = PluginManifest.from_distribution("napari-mmnn")
    manifest.validate_imports()
    ids = {command.id.removeprefix("napari-mmnn.") for command in manifest.contributions.commands}
    assert ids >= {"dock", "reader", "immunohistochemistry", "beans_and_washers"}
