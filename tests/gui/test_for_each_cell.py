"""Rings, foci in nuclei and lengths, from the dock's controls to the exported table."""

import json

import numpy as np
import pandas as pd
import pytest
from object_scenes import discs

CENTRES = [(30, 30), (30, 90), (90, 60)]


def test_foci_rings_and_lengths(user, answer, tmp_path):
    nuclei = discs(CENTRES, 18, (120, 120)) > 0
    foci = discs([(24, 24), (36, 36), (30, 90)], 4, (120, 120)) > 0
    noise = np.random.default_rng(0).normal(0, 10, nuclei.shape)
    user.viewer.add_image((200 + 600 * nuclei + 1200 * foci + noise).astype(np.uint16))
    user.image = user.viewer.layers[0]
    user.open_dock()
    user.mark("prototype", 90, 60)
    user.mark("counter-prototype", 100, 10)
    user.click(30, 60)
    user.press(user.dock.new)
    user.mark("prototype", 30, 90)
    page = user.tab("Count")
    user.press(user.dock.count_objects)
    assert "cut holes" in page.remarks.value

    assert (page.child_class.choices, page.parent_class.choices) == ((1, 2), (0, 1))
    user.choose(page.parent_class, "class 1")
    user.set(page.ring, 4)
    user.set(page.skeleton, True)
    assert "cut holes" not in page.remarks.value
    assert {"children", "rings", "skeletons"} <= {layer.name for layer in user.viewer.layers}
    answer(tmp_path / "objects.csv")
    user.press(page.export)
    table = pd.read_csv(tmp_path / "objects.csv").query("`class` == 1")
    assert table["children"].tolist() == [2, 1, 0]
    rings, ids = (user.viewer.layers[name].data for name in ("rings", "objects"))
    seen_ratio = user.image.data[ids == 3].mean() / user.image.data[rings == 3].mean()
    assert table["inside to ring ratio"].iloc[2] == pytest.approx(seen_ratio, rel=1e-5)
    assert np.bincount(rings.ravel())[1:4].tolist() == table["ring pixels"].tolist()

    user.choose(page.limit, "children")
    user.set(page.least, "1")
    user.press(page.apply)
    assert "class 1: 2 objects" in page.total.value
    user.reopen(tmp_path / "p.mmnn")
    assert user.tab("Count").parent_class.value == 1
    assert "class 1: 2 objects" in user.tab("Count").total.value


def test_qupaths_cells_keep_their_classes_and_none_are_a_count_of_zero(user, answer, tmp_path):
    def take(*names):
        square = np.array([[0, 0], [9, 0], [9, 9], [0, 9], [0, 0]])
        cells = [
            {
                "type": "Feature",
                "geometry": {"type": "Polygon", "coordinates": [(square + 12 * k).tolist()]},
                "properties": {"objectType": "cell", "classification": {"name": name}},
            }
            for k, name in enumerate(names)
        ]
        path = tmp_path / "cells.geojson"
        path.write_text(json.dumps({"type": "FeatureCollection", "features": cells}))
        answer("given objects")
        user.do(user.dock.files.import_marks, path)

    def counts():
        return user.state.counting.value.counts.set_index("class name")["objects"].to_dict()

    user.start()
    user.press(user.tab("Count").count_objects)
    take("Positive", "Negative", "Negative")
    user.reopen(tmp_path / "p.mmnn")
    assert counts() == {"class 1": 0, "Positive": 1, "Negative": 2}
    take()
    assert counts() == {"class 1": 0}
    user.reopen(tmp_path / "p.mmnn")
    assert counts() == {"class 1": 0}
