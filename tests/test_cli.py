import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from reference import balanced_accuracy
from scenes import spots, spots_example

from napari_mmnn import fit, load
from napari_mmnn._io.images import list_scenes, read_image
from napari_mmnn._io.points import write_points


@pytest.fixture
def files(mmnn):
    image, mask = spots()
    tifffile.imwrite("image.tif", image)
    tifffile.imwrite("gold.tif", mask * 255)
    Path("points.csv").write_text("x,y,class\n20,20,1\n12,50,0\n")
    Path("yes.csv").write_text("index,axis-0,axis-1\n0,20,20\n")
    Path("no.csv").write_text("index,axis-0,axis-1\n0,50,12\n")
    return image, mask


@pytest.mark.parametrize(
    "points", ["--points points.csv", "--points yes.csv --counter-points no.csv"]
)
def test_train_predict_evaluate_agree_with_python(mmnn, files, points):
    image, mask = files
    assert mmnn("train", "image.tif", *points.split(), "-o", "m.mmnn.json")[0] == 0
    assert mmnn("predict", "m.mmnn.json", "image.tif", "-o", "out.png")[0] == 0
    expected = fit(spots_example()).predict(image)
    assert np.array_equal(read_image("out.png").data, expected)
    _, printed = mmnn("evaluate", "out.png", "gold.tif", "--json")
    assert json.loads(printed)["balanced_accuracy"] == pytest.approx(
        balanced_accuracy(expected, mask)
    )


def test_named_classes_are_listed_with_their_ids(mmnn, files):
    Path("p.csv").write_text("x,y,class\n20,20,Cell\n70,40,cell.\n12,50,Background\n")
    printed = mmnn("train", "image.tif", "--points", "p.csv", "-o", "m.json")[1]
    assert printed.splitlines()[-1] == "Classes: 0 = background, 1 = Cell"


def test_options_architectures_and_plots(mmnn, files):
    Path("layers.json").write_text('[{"strictness": 3}, {"width": 4}, {}]')
    arguments = (
        "image.tif --points points.csv --gold gold.tif --preset layers.json "
        "--set radius=1 --set min_size=9"
    )
    status, printed = mmnn("train", *arguments.split(), "-o", "m.json")
    assert status == 0
    assert "used for training" in printed
    assert "held back" in printed
    assert [w.shape for w in load("m.json").weights] == [(2, 5), (4, 2), (1, 4)]
    assert "2 objects" in mmnn("predict", "m.json", "image.tif", "-o", "out")[1]
    assert mmnn("plot", "m.json", "curve", "-o", "curve.svg")[0] == 0
    landscape = (
        "m.json landscape --image image.tif --gold gold.tif --weight 2,1,1 --weight 3,1,2 -o l.png"
    )
    assert mmnn("plot", *landscape.split())[0] == 0
    assert Path("l.png").stat().st_size > 5000


def test_ctrl_c_saves_the_model_and_starts_no_second_training(mmnn, files, monkeypatch):
    calls = []

    def interrupt(*_):
        calls.append(None)
        raise KeyboardInterrupt

    monkeypatch.setattr("napari_mmnn._training.monitor.Monitor.advance", interrupt)
    status, printed = mmnn("train", "image.tif", "--gold", "gold.tif", "-o", "m.json")
    assert (status, len(calls)) == (0, 1)
    assert Path("m.json").exists()
    assert "held back" not in printed


def test_an_id_for_unannotated_pixels(mmnn, files):
    image, mask = files
    tifffile.imwrite("part.tif", np.where(np.arange(96) < 45, mask, 9).astype(np.uint8))
    mmnn("train", "image.tif", "--gold", "part.tif", "--unknown", 9, "-o", "m.json")
    assert load("m.json").classes == (0, 1)
    assert balanced_accuracy(load("m.json").predict(image), mask) > 0.97


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train image.tif -o m.json", "no points"),
        ("train none.tif --points points.csv -o m.json", "does not exist"),
        ("train small.tif --points points.csv -o m.json", "outside the image"),
        ("train image.tif --gold small.tif -o m.json", "has shape (8, 8)"),
        ("train small.tif --gold small.tif -o m.json", "only one class"),
        ("train image.tif image.tif --points points.csv -o m.json", "one for each image"),
        (
            "train image.tif --points points.csv --preset two-layer --set radius=-1 -o m.json",
            "'radius' is not valid",
        ),
        ("train image.tif --points points.csv --spacing 0,5 -o m.json", "decimal points"),
        ("train image.tif --points points.csv --spacing 1,1,1 -o m.json", "spacing"),
        ("train . --points points.csv -o m.json", "name the images"),
        ("predict image.tif points.csv -o out", "give the model first"),
        ("train image.tif --points points.csv -o image.tif", "--overwrite"),
        ("predict points.csv image.tif -o out", "not valid JSON"),
        ("evaluate small.tif gold.tif", "shape"),
        ("train p.mmnn --scene 0 -o m.json", "give it alone"),
        ("plot p.mmnn errors --gold gold.tif -o e.png", "give it alone"),
    ],
)
def test_bad_input_gets_one_sentence(mmnn, files, command, message):
    tifffile.imwrite("small.tif", np.zeros((8, 8), np.uint8))
    status, printed = mmnn(*command.split())
    assert status == 1
    assert message in printed
    assert "\n" not in printed.strip()
    assert not Path("m.json").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can have no display")
def test_the_demo_writes_files_without_a_display(mmnn, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert mmnn("demo")[0] == 0
    assert (
        balanced_accuracy(
            *(tifffile.imread(f"mmnn-demo/{name}.tif") for name in ("labels", "gold"))
        )
        > 0.97
    )


def test_the_library_and_the_command_import_neither_qt_nor_napari():
    code = (
        "import sys; from napari_mmnn import *; from napari_mmnn._cli import app; "
        "app.make_app(app.COMMANDS); "
        "print(*{m.split('.')[0] for m in sys.modules})"
    )
    loaded = set(
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout.split()
    )
    assert "numba" in loaded
    assert not loaded & {"napari", "qtpy", "PyQt6", "PySide6", "magicgui"}


def test_the_help_lists_the_commands_without_loading_the_library():
    code = "import sys; sys.modules['numpy'] = None; from napari_mmnn._cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True)
    listed = [line.split()[0] for line in done.stdout.split("Commands:")[1].strip().splitlines()]
    assert listed == ["demo", "train", "predict", "check", "evaluate", "plot", "download"]


@pytest.mark.filterwarnings("ignore:.*EXIF rotation")
def test_every_real_file_trains_and_predicts(mmnn, shared):
    paths = [p for p in sorted((shared / "formats").iterdir()) if p.suffix not in (".csv", ".md")]
    assert len(paths) >= 17
    for path in paths:
        axes = "CYX" if path.name.startswith("imc") else None
        options = ["--scene", len(list_scenes(path)) - 1, *(["--axes", axes] if axes else [])]
        image = read_image(path, axes=axes, scene=options[1])
        brightness = image.read(image.whole).mean(axis=0)
        points = image.from_grid(
            np.transpose(np.unravel_index([brightness.argmax(), brightness.argmin()], image.grid))
        )
        write_points("p.csv", points, np.array([1, 0]), image.label_axes)
        training = ["--points", "p.csv", "--set", "slicewise=true"]
        assert mmnn("train", path, *training, *options, "-o", "m.json", "--overwrite")[0] == 0, path
        status, _ = mmnn("predict", "m.json", path, *options, "-o", "out.tif", "--overwrite")
        assert status == 0, path
        labels = read_image("out.tif")
        expected = np.asarray(load("m.json").predict(image))
        assert np.array_equal(labels.read(labels.whole), image.like(expected).read(image.whole)), (
            path
        )
        assert expected[tuple(points.T)].tolist() == [1, 0], path
        assert labels.spacing.get("X", 0) == pytest.approx(image.spacing.get("X", 0), rel=1e-4), (
            path
        )
