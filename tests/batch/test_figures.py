"""From a folder to a saved figure, in a real browser."""

import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from folders import show, write
from scenes import spots

NAMES = "{well}_s{site}.tif"
SVG = "{http://www.w3.org/2000/svg}"


def field(count, seed):
    """An image with room for three pairs of objects, and `count` pairs in it."""
    parts = [spots(seed + k)[0] for k in range(3)]
    empty = np.full_like(parts[0], np.median(parts[0]))
    return np.vstack([part if k < count else empty for k, part in enumerate(parts)])


def saved_svg(browser, figure):
    place = {"behavior": "allow", "downloadPath": str(Path.cwd())}
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", place)
    browser.find_element("css selector", f"#{figure} button").click()
    for _ in range(1200):
        if found := list(Path().glob(f"*-{figure}.svg")):
            return ElementTree.parse(found[0]).getroot()
        time.sleep(0.05)
    raise AssertionError("nothing was saved")


def value_at(svg, height):
    """Reads a value off the vertical axis, as a reader of the figure would."""
    marks = [text for text in svg.iter(f"{SVG}text") if text.get("text-anchor") == "end"]
    heights = [float(mark.get("y")) - 4 for mark in marks]
    return np.interp(float(height), heights[::-1], [float(mark.text) for mark in marks][::-1])


@pytest.fixture
def plate(counter, predict):
    pairs = {"A1_s1": 1, "A1_s2": 2, "A2_s1": 1, "B1_s1": 3, "B2_s1": 3, "B3_s1": 2}
    for seed, (name, count) in enumerate(pairs.items()):
        write(f"in/{name}.tif", field(count, 3 * seed))
    Path("map.csv").write_text(
        "Well,Drug\nA01,control\nA02,control\nB01,</script>&\nB02,</script>&\nB03,</script>&\n"
    )
    status, printed = predict("in", "--names", NAMES, "--metadata", "map.csv", "--group-by", "drug")
    assert status == 0, printed


def test_the_saved_figure_has_the_wells_and_the_tables_numbers(browser, plate):
    find = show(browser)
    assert "Each well counts once" in find("#unit").text
    svg = saved_svg(browser, "groups")
    points = {
        circle.find(f"{SVG}title").text.split(":")[0]: value_at(svg, circle.get("cy"))
        for circle in svg.iter(f"{SVG}circle")
    }
    assert points == pytest.approx({"A01": 3, "A02": 2, "B01": 6, "B02": 6, "B03": 4}, abs=0.01)
    means = [value_at(svg, line.get("y1")) for line in svg.findall(f"{SVG}line[@class='mean']")]
    table = pd.read_csv("out/groups.csv").query("measurement == 'objects'")
    assert table["mean"].tolist() == pytest.approx([2.5, 16 / 3])
    assert means == pytest.approx([2.5, 16 / 3], abs=0.01)
    assert table["objects"].sum() == len(pd.read_csv("out/objects.csv")) == 24
    assert {"control", "</script>&", "n = 2", "n = 3", "Drug"} <= set(svg.itertext())


def test_a_well_leads_to_its_images_and_any_measurement_can_be_shown(browser, plate):
    find = show(browser)
    wells = browser.find_elements("css selector", "#heat-map [data-cards]")
    assert len(wells) == 5
    wells[0].click()
    chosen = browser.find_elements("css selector", ".chosen h3")
    assert [title.text for title in chosen] == ["A1_s1.tif", "A1_s2.tif"]
    browser.find_element("xpath", "//option[.='median of pixels']").click()
    assert "percentiles of all objects" in find("#groups svg").get_attribute("aria-label")
    svg = saved_svg(browser, "groups")
    box = svg.find(f"{SVG}rect[@fill='#eee']")
    sizes = pd.read_csv("out/objects.csv").query("Drug == 'control'")["pixels"]
    assert value_at(svg, box.get("y")) == pytest.approx(sizes.quantile(0.75), abs=0.1)
    assert browser.get_log("browser") == []


def test_a_movie_is_a_curve_in_its_own_time(browser, counter, predict):
    frames = np.stack([field(count, 0) for count in (1, 2, 3)])
    write("in/a.tif", frames, imagej=True, metadata={"axes": "TYX", "finterval": 600})
    predict("in")
    show(browser)
    svg = saved_svg(browser, "curve")
    places = svg.find(f"{SVG}polyline[@class='mean']").get("points").split()
    assert [value_at(svg, place.split(",")[1]) for place in places] == pytest.approx(
        [2, 4, 6], abs=0.01
    )
    assert {"time (min)", "20"} <= set(svg.itertext())
    assert pd.read_csv("out/images.csv")["time (s)"].tolist() == [0, 600, 1200]


def test_the_users_own_images_csv_is_not_replaced(counter, predict):
    write("in/a.tif", field(1, 0))
    Path("out").mkdir()
    Path("out/images.csv").write_text("mine")
    predict("in")
    assert Path("out/images.csv").read_text() == "mine"
    assert pd.read_csv("out/images-2.csv")["objects"].tolist() == [2]
