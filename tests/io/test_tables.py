import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

from napari_mmnn._errors import MmnnError
from napari_mmnn._io import tables
from napari_mmnn._io.tables import write_table


def cells(path):
    """Quoted cells come back as text and bare ones as numbers."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))


def test_text_stays_text(tmp_path):
    texts = ["=1+1", "+a", "-b", "@c", "\t=d", 'say "x", y;=z', "细胞\nядро"]
    frame = pd.DataFrame({"=name": texts, "kind": pd.Categorical(texts)})
    write_table(tmp_path / "a.csv", frame)
    expected = [f"'{text}" for text in texts[:5]] + texts[5:]
    assert cells(tmp_path / "a.csv") == [["'=name", "kind"], *([text, text] for text in expected)]
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert frame["=name"].tolist() == texts


def test_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame({"n": [-3, 4], "f": np.float32([-0.1, np.nan]), "mixed": [-2, "-all"]})
    write_table(tmp_path / "a.csv", frame)
    assert cells(tmp_path / "a.csv")[1:] == [[-3, -0.1, -2], [4, "", "'-all"]]


def test_pandas_gets_the_types_back(tmp_path):
    frame = pd.DataFrame(
        {
            "area (µm²)": [0.1 + 0.2, np.nan],
            "objects": pd.array([2**40, None], "Int64"),
            "touches border": [True, False],
            "image": ["a,b.tif", None],
        }
    )
    write_table(tmp_path / "a.csv", frame)
    lines = (tmp_path / "a.csv").read_text("utf-8-sig").splitlines()
    assert lines[1:] == ['0.30000000000000004,1099511627776,TRUE,"a,b.tif"', ",,FALSE,"]
    back = pd.read_csv(tmp_path / "a.csv")
    assert list(back) == list(frame)
    assert [dtype.kind for dtype in back.dtypes] == list("ffbO")


def test_no_row_and_no_header_is_lost(tmp_path):
    write_table(tmp_path / "a.csv", pd.DataFrame({"area": [1.0, np.nan, 2.0]}))
    write_table(tmp_path / "b.csv", pd.DataFrame({"area": []}))
    assert pd.read_csv(tmp_path / "a.csv").shape == (3, 1)
    assert pd.read_csv(tmp_path / "b.csv").shape == (0, 1)


def test_a_name_that_is_no_unicode(tmp_path):
    write_table(tmp_path / "a.csv", pd.DataFrame({"image": ["10\udcb5M.tif"]}, dtype=object))
    assert cells(tmp_path / "a.csv")[1] == ["10\\udcb5M.tif"]


def test_a_workbook_keeps_what_excel_would_convert(tmp_path, monkeypatch):
    texts = ["2E10", "SEPT2", "007", "=1+1", "NA"]
    frame = pd.DataFrame({"name": texts, "n": [1.5, 2, 3, 4, np.nan], "edge": True})
    write_table(tmp_path / "a.xlsx", frame)
    rows = list(openpyxl.load_workbook(tmp_path / "a.xlsx").active)[1:]
    assert [(row[0].value, row[0].data_type) for row in rows] == [(text, "s") for text in texts]
    assert [row[1].value for row in rows] == [1.5, 2, 3, 4, None]
    assert rows[0][2].value is True
    monkeypatch.setattr(tables, "MOST_SHEET_ROWS", 5)
    with pytest.raises(MmnnError, match=r"\.csv"):
        write_table(tmp_path / "b.xlsx", frame)
    assert list(tmp_path.iterdir()) == [tmp_path / "a.xlsx"]


def test_a_long_table_is_whole(tmp_path):
    frame = pd.DataFrame({"n": np.arange(10_000), "name": "a"}, index=np.zeros(10_000))
    write_table(tmp_path / "long.csv", frame)
    assert pd.read_csv(tmp_path / "long.csv").equals(frame.reset_index(drop=True))
