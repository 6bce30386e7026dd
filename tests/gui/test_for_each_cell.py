"""Rings, foci in nuclei and lengths, from the dock's controls to the exported table."""

import numpy as np
import pandas as pd
import pytest
from object_scenes import discs

CENTRES = [(30, 30), (30, 90), (90, 60)]


def test_foci_rings_and_lengths(user, answer, tmp_path):
    nuclei = discs(CENTRES, 18, (120, 120)) > 0
    foci = discs([(24, 24), (36, 36), (30, 90)], 4, (120, 120)) > 0
    noise = np.random.default_rng(0).normal(0, 10, nuclei.shape)
    user.start((200 + 600 * nuclei + 1200 * foci + noise).astype(np.uint16))
    user.mark("prototype", 90, 60)
    user.mark("counter-prototype", 100, 10)
    user.click(30, 60)
    user.press(user.dock.new_class)
    user.mark("prototype", 30, 90)
    page = user.tab("Count")
    user.press(user.dock.count_objects)
    assert "cut holes" in page.remarks.value

    user.choose(page.parent_class, "class 1")
    user.set(page.ring, 4)
    user.set(page.skeleton, True)
    assert "cut holes" not in page.remarks.value
    assert {"children", "rings", "skeletons"} <= {layer.name for layer in user.viewer.layers}
    answer(tmp_path / "objects.csv")
    user.press(page.export)
    table = pd.read_csv(tmp_path / "objects.csv").query("`class` == 1")
    assert table["children"].tolist() == [2, 1, 0]
    assert table["inside to ring ratio"].iloc[2] == pytest.approx(4, rel=0.1)
    rings = user.viewer.layers["rings"].data
    assert np.bincount(rings.ravel())[1:4].tolist() == table["ring pixels"].tolist()

    user.choose(page.limit, "children")
    user.set(page.least, "1")
    user.press(page.apply)
    assert "class 1: 2 objects" in page.total.value
    user.reopen(tmp_path / "p.mmnn")
    assert user.tab("Count").parent_class.value == 1
    assert "class 1: 2 objects" in user.tab("Count").total.value
