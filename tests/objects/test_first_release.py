"""`saved/objects-v1.npz` holds synthetic labels, and what the first release found in them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from object_scenes import discs, found_in

from napari_mmnn import load
from napari_mmnn._objects import ObjectSettings

SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize("axes", ["YX", "ZYX", "TYX"])
def test_its_settings_give_the_objects_and_the_columns_that_they_gave(axes, tmp_path):
    saved = dict(np.load(SAVED / "objects-v1.npz"))
    record = json.loads(saved[f"{axes} runs"].tobytes())
    document = json.loads((SAVED / "auto-v1.mmnn.json").read_text("utf-8"))
    assert len(record["runs"]) == 5
    for k, run in enumerate(record["runs"]):
        (tmp_path / "model.json").write_text(json.dumps(document | {"objects": run["settings"]}))
        ids, table = load(tmp_path / "model.json").measure(
            saved[f"{axes} image"], axes, spacing=record["spacing"], labels=saved[f"{axes} labels"]
        )
        assert np.array_equal(ids, saved[f"{axes} ids {k}"])
        expected = pd.DataFrame(run["table"])
        pd.testing.assert_frame_equal(table.iloc[:, : expected.shape[1]], expected)


def test_the_gap_between_touching_objects_is_no_longer_filled_before_they_are_cut():
    ring = discs([(20, 20), (20, 39), (39, 20), (39, 39)], 10) > 0
    objects = found_in(ring.astype(np.uint8)).select(ObjectSettings(split=True, fill_holes=True))
    assert objects.count == 4
    assert np.array_equal(np.asarray(objects.ids) > 0, ring)
