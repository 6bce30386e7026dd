"""The public interface: documented, typed, and as the last release had it."""

import doctest
import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import get_type_hints

import pytest

import napari_mmnn
from napari_mmnn import Model
from napari_mmnn._training.settings import FitOptions, Settings

PUBLIC = {name: getattr(napari_mmnn, name) for name in napari_mmnn.__all__}
CALLABLES = {
    name: own
    for name, own in (PUBLIC | vars(Model)).items()
    if inspect.isfunction(own) and not name.startswith("_")
} | {"Example": napari_mmnn.Example}


@pytest.mark.parametrize("name", CALLABLES)
def test_the_docstring_covers_every_parameter_and_the_result(name):
    own = CALLABLES[name]
    sections = dict(
        re.findall(r"^(\w+)\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.getdoc(own), re.M | re.S)
    )
    headings = re.findall(r"^([*\w][*\w, ]*)", sections["Parameters"], re.M)
    signature = inspect.signature(own)
    expected = set(signature.parameters) - {"self", "corrections"}  # the latter is the dock's
    assert set(re.findall(r"\w+", " ".join(headings))) == expected
    assert ("Returns" in sections) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", [*CALLABLES, "Model", "MultisetClassifier"])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(CALLABLES.get(name) or getattr(napari_mmnn, name))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_typed_options_are_the_settings():
    hints = get_type_hints(FitOptions)
    assert hints.keys() == Settings.model_fields.keys() - {"preset", "layers", "seed"}
    for name in hints.keys() - {"channels", "weights"}:  # these take more than they store
        assert hints[name] == Settings.model_fields[name].annotation


def test_mypy_catches_a_misspelt_option(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "user.py").write_text(
        "from napari_mmnn import Example, fit\n"
        "fit(Example([[0]]), normalise=True)\n"
        "fit(Example([[0]]), normalize=True)\n"
        "fit(Example([[0]]), colour='hsl')\n"
    )
    # Other packages are left unread, which would take a minute.
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {Path(napari_mmnn.__file__).parents[1]}\nfollow_imports = skip\n"
        "no_site_packages = True\nignore_missing_imports = True\n"
        "[mypy-napari_mmnn,napari_mmnn._training.fit,napari_mmnn._training.settings]\n"
        "follow_imports = silent\n"
    )
    command = [sys.executable, "-m", "mypy", "user.py"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert re.findall(r"^user.py:(\d): error", printed, re.M) == ["3", "4"]
    assert 'did you mean "normalise"' in printed


def test_importing_needs_neither_scikit_learn_nor_a_window():
    code = (
        "import sys; sys.modules['sklearn'] = None\n"
        "from napari_mmnn import *\n"
        "print(sorted({'napari', 'qtpy', 'matplotlib'} & set(sys.modules)))\n"
        "from napari_mmnn import MultisetClassifier\n"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "[]"
    assert "pip install scikit-learn" in done.stderr
    assert not hasattr(napari_mmnn, "MultisetClasifier")


def test_a_program_written_for_the_first_release_still_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(Path(__file__).parent / "saved" / "program_v1.py"))["FINISHED"]
