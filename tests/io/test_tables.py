import csv

import numpy as np
import pandas as pd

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
