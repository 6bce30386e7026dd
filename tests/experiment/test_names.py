"""Name patterns, and one file for each channel, slice or time point as one image."""

import itertools
import pickle
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import tifffile

from napari_mmnn import MmnnError, MmnnWarning, read
from napari_mmnn._experiment.file_sets import group_files
from napari_mmnn._experiment.names import NamePattern
from napari_mmnn._experiment.proposals import names_warning, propose_names, propose_names_beside

GUID = "0A1B2C3D-1111-2222-3333-44445555666"


def write(folder, *names, shape=(6, 8), dtype=np.uint8):
    """Each file is filled with its number, from 1."""
    paths = [folder / name for name in names]
    for number, path in enumerate(paths, 1):
        path.parent.mkdir(exist_ok=True)
        tifffile.imwrite(path, np.full(shape, number, dtype))
    return paths


@pytest.mark.parametrize(
    ("pattern", "name", "fields", "image"),
    [
        (
            "{channel}-{number}-{well}-00.tif",
            "Channel 2-01-A-01-00.tif",
            {"channel": "Channel 2", "number": "01", "well": "A-01"},
            "01-A-01-00",
        ),
        ("{a}_{channel}.tif", "ctrl_1_DAPI.TIF", {"a": "ctrl_1", "channel": "DAPI"}, "ctrl_1"),
        ("{a}_w{channel}", "my_well_w1.ome.tif", {"a": "my_well", "channel": "1"}, "my_well"),
        ("{well}_{channel}", "A1_Alexa_488.png", {"well": "A1", "channel": "Alexa_488"}, "A1"),
        ("{p}_{Well}_s{s}", "a_b_C03_s2.tif", {"p": "a_b", "well": "C03", "s": "2"}, "a_b_C03_s2"),
        ("{a}_z{z:03d}_*.tif", "x[1]_z007_9f.tif", {"a": "x[1]", "z": "007"}, "x[1]"),
        ("{channel}/{a}.tif", "top/GFP/cell.tif", {"channel": "GFP", "a": "cell"}, "cell"),
        ("é{a}.tif", unicodedata.normalize("NFD", "éà.tif"), {"a": "à"}, "éà"),
    ],
)
def test_fields_of_a_name(pattern, name, fields, image):
    assert NamePattern(pattern).fields_of(Path(name)) == fields
    assert NamePattern(pattern).image_name(Path(name)) == image


@pytest.mark.parametrize(
    ("pattern", "cause"), [("a.tif", "no field"), ("{a.tif", "braces"), ("{a:x}", "understood")]
)
def test_a_bad_pattern_is_explained(pattern, cause):
    with pytest.raises(MmnnError, match=cause):
        NamePattern(pattern)


@pytest.mark.parametrize("lazy", [False, True])
def test_channels_time_points_and_slices_are_one_image(tmp_path, lazy):
    places = list(itertools.product(["DAPI", "GFP"], [9, 10], [1, 2, 3]))
    paths = write(tmp_path, *(f"A1_t{t}_z{z}_{channel}.tif" for channel, t, z in places))
    write(tmp_path, "A1_t9_z1_labels.tif")
    image = read(paths[7], names="{well}_t{t}_z{z}_{channel}.tif", lazy=lazy)
    assert (image.axes, image.channels, image.lazy) == ("CTZYX", ("DAPI", "GFP"), lazy)
    corner = pickle.loads(pickle.dumps(image.data))[..., 0, 0]
    np.testing.assert_array_equal(corner, np.arange(1, 13).reshape(2, 2, 3))


def test_channels_of_different_types_keep_their_values(tmp_path):
    (first,) = write(tmp_path, "a_w1.tif")
    tifffile.imwrite(tmp_path / "a_w2.tif", np.full((6, 8), 4000, np.uint16))
    assert read(first, names="{a}_{channel}").data[:, 0, 0].tolist() == [1, 4000]
    write(tmp_path, "a_w3.tif", shape=(7, 8))
    with pytest.raises(MmnnError, match=r"a_w3.*not parts of one image"):
        read(first, names="{a}_{channel}")


def test_stacks_and_colour_pictures_as_channels(tmp_path):
    stacks = write(tmp_path, "a_w1.tif", "a_w2.tif", shape=(5, 6, 8))
    for axes in ("ZYX", "CZYX"):
        image = read(stacks[0], names="a_{channel}", axes=axes)
        assert (image.axes, image.channels) == ("CZYX", ("w1", "w2"))
    pictures = write(tmp_path, "b_w1.tif", "b_w2.tif", shape=(6, 8, 3))
    image = read(pictures[0], names="b_{channel}")
    assert image.channels[2:4] == ("w1 blue", "w2 red")
    assert image.data[:, 0, 0].tolist() == [1, 1, 1, 2, 2, 2]


def test_missing_and_surplus_files_are_named(tmp_path):
    paths = write(tmp_path, "A1_w1.tif", "A1_w2.tif", "A2_w1.tif", "overview.tif")
    grouping = group_files(paths, "{well}_{channel}.tif")
    whole, lacking = grouping.images
    assert (whole.name, whole.fields, whole.problem) == ("A1", {"well": "A1"}, "")
    assert "A2 is missing the channel w2" in lacking.problem
    assert "overview.tif" in grouping.notes[0]
    with pytest.raises(MmnnError, match="missing the channel w2"):
        read(paths[2], names="{well}_{channel}.tif")
    with pytest.raises(MmnnError, match="does not fit 'overview"):
        read(paths[3], names="{well}_{channel}.tif")
    with pytest.raises(MmnnError, match=r"A1_w1.tif and A2_w1.tif are the same part"):
        read(paths[0], names="*_{channel}.tif")


def test_missing_slices_are_named(tmp_path):
    paths = write(tmp_path, "a_z1_w1.tif", "a_z2_w1.tif", "a_z4_w1.tif")
    with pytest.warns(MmnnWarning, match="jump from 2 to 4"):
        assert read(paths[0], names="{a}_z{z}_{channel}").channels == ("w1",)
    write(tmp_path, "a_z1_w2.tif")
    with pytest.raises(MmnnError, match="file for channel w2, slice 2"):
        read(paths[0], names="{a}_z{z}_{channel}")


@pytest.mark.parametrize(
    ("template", "channels", "pattern", "well"),
    [
        ("P_A0{i}_s1_w{c}.TIF", ("w1", "w2"), "{plate}_{well}_s{site}_{channel}.TIF", "A01"),
        ("P_A0{i}_w{c}" + GUID + "{i}.tif", ("w1", "w2"), "{plate}_{well}_{channel:2}*.tif", "A01"),
        ("my cells_{i}_ch0{c}.tif", ("ch01", "ch02"), "{name}_{channel}.tif", None),
        ("S{i}x_z0_ch0{c}.tif", ("ch01", "ch02"), "{name}_z{z}_{channel}.tif", None),
        ("AS_09_D0{i}f00d{c}.tif", ("1", "2"), "{plate}_{well}f{site}d{channel}.tif", "D01"),
        (
            "r02c0{i}f01p01-ch{c}sk1fk1fl1.tiff",
            ("ch1", "ch2"),
            "r{row}c{column}f{site}p{z}-{channel}sk{t}fk1fl1.tiff",
            "B01",
        ),
        (
            "Channel {c}-0{i}-A-0{i}-00.tif",
            ("Channel 1", "Channel 2"),
            "{channel}-{number}-{well}-00.tif",
            "A-01",
        ),
        ("C{c}-mouse {i}.tif", ("C1", "C2"), "{channel}-{name}.tif", None),
        (
            "x_B0{i}_T0001F001L01A0{c}Z01C0{c}.tif",
            ("01", "02"),
            "{plate}_{well}_T{t}F{site}L*A*Z{z}C{channel}.tif",
            "B01",
        ),
    ],
)
def test_the_usual_names_are_recognised(tmp_path, template, channels, pattern, well):
    paths = write(tmp_path, *(template.format(i=i, c=c) for i in (1, 2) for c in (1, 2)))
    assert propose_names(paths) == propose_names_beside(paths[1]) == pattern
    assert names_warning(paths).endswith(f'--names "{pattern}"')
    first, second = group_files(paths, pattern).images
    assert (first.files, second.files) == (tuple(paths[:2]), tuple(paths[2:]))
    assert (first.along["channel"], first.fields.get("well")) == (channels, well)


@pytest.mark.parametrize(
    "names",
    [
        ["cells1.tif", "cells2.tif"],
        ["plate_C01.tif", "plate_C02.tif", "plate_D01.tif"],
        ["a_w1.tif", "b_w1.tif"],
        ["control_01.tif", "treated_01.tif"],
        ["A01_s1.tif", "A01_s2.tif"],
    ],
)
def test_separate_images_get_no_proposal(tmp_path, names):
    assert names_warning(write(tmp_path, *names)) == ""
