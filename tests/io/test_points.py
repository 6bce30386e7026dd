import numpy as np
import pytest

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image
from napari_mmnn._io.points import read_points, write_points

SIZES = {"T": 3, "C": 2, "Z": 5, "Y": 2000, "X": 2000}
CLEAN = "x,y,class\n1234.5,20,1\n7,8.25,0\n"


@pytest.fixture
def read(tmp_path):
    def read(text, axes="YX", encoding="utf-8", spacing=None, **options):
        (tmp_path / "points.csv").write_bytes(text.encode(encoding))
        data = np.broadcast_to(0, [SIZES[axis] for axis in axes])
        image = Image(data, axes, spacing or {}, "µm" if spacing else None)
        points, classes = read_points(tmp_path / "points.csv", image, **options)
        return points.tolist(), classes.tolist()

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert read("Größe\n" + CLEAN, encoding=encoding) == ([[20, 1234.5], [8.25, 7]], [1, 0])


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\r\nx;y;class\r\n1234,5;20;1\r\n7;8,25;0\r\n",
        "x;y;class\r1.234,5;20;1,0\r7;8,25;0,0\r",
        'x,y,class\n"1,234.5",20,1.000\n7,8.25,0.000',
        'x,y,class\n"1234,5",20,1\n7,"8,25",0',
        "My points,,\n,,\n Class , Y ,X,note\n1.0,20,1234.5,a\n\n,,\n0.0,8.25,7\n",
        "\tx (px)\ty (px)\tclass\n0\t1 234.5\t20\t1\n1\t7\t8.25\t0\n",
        "index,axis-1,axis-0,class\n0.0,1234.5,20,1\n1.0,7,8.25,0\n",
        "x,y,z,class,\n1234.5,20,0,1,\n7,8.25,0,0,\n",
    ],
)
def test_spellings_of_one_file(read, text):
    assert read(text) == ([[20, 1234.5], [8.25, 7]], [1, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,1\n", "no header"),
        ("x,y,class\n", "no points"),
        ("x,y\n1,2\n", "no class column"),
        ("x,y,X,class\n1,2,3,1\n", "several columns"),
        ("x,y,class\n1,5,2,5,1\n", "Line 2 .* more values"),
        ("x;y;class\n1,234;5;1\n", "thousands separator"),
        ("x,y,class\n1,2,1\n\n1,nan,1\n", "line 4 .* not a number"),
        ("x,y,class\n1,2,\n", "is empty"),
        ("x,y,class\n1,2,1.5\n", "whole numbers"),
        ("x,y,class\n1,2,-1\n", "whole numbers"),
        ("x,y,class\n2001,2,1\n", "outside"),
        ("x,y,z,class\n1,2,3,1\n", "outside"),
        ('x,y,class,note\n1,2,1,"open\n3,4,0,b\n', "quotation"),
        ("x (um),y (um),class\n1,2,1\n", "in pixels"),
        ("X,Y,Counter\n1,2,0\n3,4,1\n", "rename Counter"),
        ("index,axis-0,axis-1,axis-2,class\n0,1,2,3,1\n", "3 axis columns"),
        ("index,shape-type,vertex-index,axis-0,axis-1\n0,path,0,1,2\n", "shapes"),
        ("index,axis-0,axis-1,class\n0,1,2,1\nTotal,1,2,1\n", "Line 3 .* summary"),
        (" ,Label,X,Y,class\n1,,1,2,1\n2,Max,1,2,1\n", "summary"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_messages_name_the_cause(read, text, cause):
    with pytest.raises(MmnnError, match=cause):
        read(text)


def test_the_channel_column_of_napari_is_dropped(read):
    text = "index,axis-0,axis-1,axis-2,axis-3,class\n0,4,1,10,20,2\n"
    assert read(text, "ZCYX") == ([[4, 10, 20]], [2])


def test_fiji_counts_slices_and_frames_from_one(read):
    text = " ,X,Y,Ch,Slice,Frame\n1,20.000,10.000,2,5,1\n"
    assert read(text, "TZCYX", default_class=1) == ([[0, 4, 10, 20]], [1])
    assert read("X,Y,Slice\n20,10,3\n", "TYX", default_class=1)[0] == [[2, 10, 20]]
    with pytest.raises(MmnnError, match="from 1 to 5"):
        read("X,Y,Slice\n20,10,0\n", "ZYX", default_class=1)
    with pytest.raises(MmnnError, match="no column z"):
        read(CLEAN, "ZYX")


def test_a_fiji_table_of_a_calibrated_image_must_name_its_unit(read):
    options = {"spacing": {"Y": 0.5, "X": 0.25}, "default_class": 1}
    with pytest.raises(MmnnError, match="µm or in pixels"):
        read(" ,Area,X,Y\n1,0,10,10\n", **options)
    assert read(" ,Area,X (µm),Y (um)\n1,0,10,10\n", **options)[0] == [[20, 40]]


def test_counter_points_hold_no_other_class(read):
    assert read("x,y\n1,2\n", default_class=0)[1] == [0]
    assert read(CLEAN, default_class=1)[1] == [1, 0]
    with pytest.raises(MmnnError, match="counter-point"):
        read(CLEAN, default_class=0)


def test_written_points_open_here_and_in_napari(tmp_path, read):
    from napari_builtins.io import csv_to_layer_data

    points, path = [[1, 1 / 3, 1.234], [4, 0.1, 1999]], tmp_path / "out.csv"
    write_points(path, np.array(points), np.array([300, 0]), "ZYX")
    data, _, kind = csv_to_layer_data(str(path))
    assert (data.tolist(), kind) == (points, "points")
    assert read(path.read_text(), "ZYX") == (points, [300, 0])


def test_tables_from_qupath(read):
    text = "x\ty\tclass\tname\n20\t30\tTumor\t\n70\t40\tbackground\t\n1\t2\tStroma\t\n"
    assert read(text) == ([[30, 20], [40, 70], [2, 1]], [2, 0, 1])
    assert read("x\ty\tclass\tname\n20\t30\t\t\n", default_class=1)[1] == [1]
    assert read("x\ty\tclass\n20\t30\tStroma\n", default_class=0)[1] == [0]
    text = "Image\tClassification\tCentroid X µm\tCentroid Y µm\na b\tTumor\t10.25\t5.25\n"
    assert read(text, spacing={"Y": 0.5, "X": 0.5}) == ([[10, 20]], [1])
    assert read(text.replace("µm", "px"))[0] == [[4.75, 9.75]]
    assert read("x,y,class\n1,2,2+\n3,4,1+\n")[1] == [2, 1]
    with pytest.warns(UserWarning, match="not in UTF-8"):
        read("x,y,class\n1,2,Опухоль\n", encoding="cp1251")
    with pytest.raises(MmnnError, match=r"1 of the points .* no class"):
        read("x,y,class\n1,2,Tumor\n3,4,\n")
