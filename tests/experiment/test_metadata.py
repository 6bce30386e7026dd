"""Plate maps as people type them."""

import openpyxl
import pytest

from napari_mmnn import MmnnError
from napari_mmnn._experiment.metadata import join_metadata, read_metadata

IMAGES = [
    {"image": "one", "file": "one_w1.tif", "well": "A-01", "site": "01"},
    {"image": "two", "file": "two_w1.tif", "well": "B02", "site": "02"},
]


def joined(tmp_path, text, encoding="utf-8", images=IMAGES):
    (tmp_path / "map.csv").write_bytes(text.encode(encoding))
    return join_metadata(read_metadata(tmp_path / "map.csv"), images)


@pytest.mark.parametrize(
    "text",
    [
        "well,Dose\nA1,0.5\nb-02,10\n",
        "Plate of May;\n;\nWELL ;Dose\r\na01;0,5\r\n\r\nB 2;10\r\n",
        "Dose\tMetadata_Well\n0.5\tA01\n10\tB2\n10\tB02\n",
        "Row,Col,Dose\nA,1,0.5\n2,2,10\n",
        "Site,Dose\n1,0.5\n2.0,10\n",
        "Image,Dose\nONE,0.5\ntwo_w1.tif,10\n",
        "Dose,1,2\nA,0.5,\nB,,10\n",
        ",Dose,,\n,,01,02\n,a,0.5,\n,b,,10\n",
        "Dose;1;2\nA;0,5;\nB;;10\n",
    ],
)
def test_lists_and_grids(tmp_path, text):
    result = joined(tmp_path, text)
    assert (result.rows, result.notes) == ([{"Dose": "0.5"}, {"Dose": "10"}], [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_stays_as_typed(tmp_path, encoding):
    result = joined(tmp_path, 'well,Drug (µM)\nA1,"5 – 10, cm²"\nB2,007\n', encoding)
    assert result.rows == [{"Drug (µM)": "5 – 10, cm²"}, {"Drug (µM)": "007"}]


def test_several_grids_are_several_columns(tmp_path):
    text = "Drug,1,2,,Dose,1,2\nA,x,,,A,1,\nB,,y,,B,,2\n\nLine\n,1,2\nA,p,\nB,,q\n"
    assert joined(tmp_path, text).rows == [
        {"Drug": "x", "Dose": "1", "Line": "p"},
        {"Drug": "y", "Dose": "2", "Line": "q"},
    ]


def test_workbook_with_merged_cells_and_a_grid_on_each_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Dose"
    for row in [[None, 1, 2], ["A", 0.1 + 0.2], ["B", None, 10.0]]:
        book.active.append(row)
    sheet = book.create_sheet("Drug")
    for row in [[None, 1, 2], ["A", "TNFα"], ["B"]]:
        sheet.append(row)
    sheet.merge_cells("B2:C3")
    book.save(tmp_path / "map.xlsx")
    result = join_metadata(read_metadata(tmp_path / "map.xlsx"), IMAGES)
    assert result.rows == [{"Dose": "0.3", "Drug": "TNFα"}, {"Dose": "10", "Drug": "TNFα"}]
    book.active["B2"] = "=1+1"
    book.save(tmp_path / "map.xlsx")
    with pytest.raises(MmnnError, match="formula in cell B2"):
        read_metadata(tmp_path / "map.xlsx")


def test_what_is_left_over_is_named(tmp_path):
    result = joined(tmp_path, "well,Dose\nA1,1\nC3,2\n,3\n")
    assert result.rows == [{"Dose": "1"}, {"Dose": ""}]
    assert result.notes == [
        "map.csv has no row for these images: two (well B02).",
        "These rows of map.csv have no image: C3 (line 3), line 4.",
    ]
    assert "'Ctrl' and 'ctrl'" in joined(tmp_path, "well,Drug\nA1,Ctrl\nB2,ctrl\n").notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("well,Dose\nA1,1\nA01,2\n", "different values for A01 on line 2 and line 3"),
        ("sample,Dose\nA1,1\n", "no column that says which image"),
        ("well,Dose\n", "no rows"),
        ("well,Dose\nA1,0,5\n", "Line 2.*more values"),
        ("Dose,1,2\nA,0,5,1\n", "Line 2.*more values"),
        (",1,2\nA,1,2\n\n,1,2\nA,3,4\n", "several grids"),
        ("well,Dose,dose\nA1,1,2\n", "several columns"),
    ],
)
def test_an_ambiguous_table_is_refused(tmp_path, text, cause):
    with pytest.raises(MmnnError, match=cause):
        joined(tmp_path, text)


def test_a_grid_needs_wells(tmp_path):
    with pytest.raises(MmnnError, match="images have no well"):
        joined(tmp_path, "Dose,1,2\nA,1,2\n", images=[{"image": "one"}])


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        (['"1,250.5"', "0.5"], ["1250.5", "0.5"]),
        (["１０", "1e-7"], ["10", "1e-7"]),
        (["007", "1.10"], ["007", "1.10"]),
        (['"1,250"', "2"], ["1,250", "2"]),  # it may be 1.25 or 1250
    ],
)
def test_numbers_become_plain_only_where_that_is_certain(tmp_path, typed, values):
    result = joined(tmp_path, "well,Dose\nA1,{}\nB2,{}\n".format(*typed))
    assert [row["Dose"] for row in result.rows] == values


@pytest.mark.parametrize("spellings", [("2", "2.0"), ("DMSO", "dmso."), ("DMSO", "ＤＭＳＯ")])
def test_two_spellings_of_one_value_get_a_warning(tmp_path, spellings):
    (note,) = joined(tmp_path, "well,Dose\nA1,{}\nB2,{}\n".format(*spellings)).notes
    assert all(repr(spelling) in note for spelling in spellings)
