"""The report, read in a real browser where Chromium and its driver are installed."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from folders import rows, show, write, write_images
from scenes import spots

from napari_mmnn import Model, __version__
from napari_mmnn._batch.report.page import write_report
from napari_mmnn._batch.store.folder import read_folder

MARKUP = "<img src=x onerror=document.title=1>&amp;{{7}}"


def titles(browser):
    script = "return [...document.querySelectorAll('.card:not([hidden]) h3')].map(h => h.innerText)"
    return browser.execute_script(script)


def test_an_overexposed_image_comes_first_with_its_reason(browser, counter, predict):
    write_images(*(f"in/{name}.tif" for name in "abde"))
    write("in/c.tif", np.clip(spots()[0] * 3.0, 0, 255).astype(np.uint8))
    Path("in/f.tif").write_text("cut short")
    predict("in")
    find = show(browser)
    assert titles(browser) == ["c.tif", "a.tif", "b.tif", "d.tif", "e.tif"]
    assert "overexposed" in find(".card").text
    assert "1 is doubtful" in find("#verdict").text
    assert "f.tif" in find("#missing + div").text
    fraction = float(rows("out/areas.csv")[1]["fraction"])
    assert find(".card:nth-child(2) dl").text.splitlines()[1::2] == ["2", f"{100 * fraction:.1f} %"]
    methods = find("#methods").text
    assert all(fact in methods for fact in ("5 images", __version__, "2 clicks", "20 pixels"))
    assert "Benatti and Costa" in methods


def test_the_outline_lies_on_the_objects_border(browser, model, predict):
    write_images("in/a.tif")
    predict("in")
    picture = show(browser)(".card img")
    width, height, pixels = browser.execute_async_script(
        """const [img, done] = arguments;
        img.decode().then(() => {
            const [w, h] = [img.naturalWidth, img.naturalHeight];
            const context = new OffscreenCanvas(w, h).getContext("2d");
            context.drawImage(img, 0, 0);
            done([w, h, [...context.getImageData(0, 0, w, h).data]]);
        })""",
        picture,
    )
    red, _, blue, _ = np.reshape(pixels, (height, width, 4)).T
    x, y = np.array(np.nonzero(red - blue > 90)) * 96 / width
    off = np.minimum(abs(np.hypot(y - 20, x - 20) - 11), abs(np.hypot(y - 40, x - 70) - 13))
    assert len(off) > 150
    assert off.max() < 2.5


def test_names_are_shown_as_text(browser, counter, predict):
    name = "&lt;b&gt; {{7}}" if sys.platform == "win32" else MARKUP
    Model(counter.spec.changed(class_names={1: f"</script></title>{MARKUP}"})).save("m.json")
    write_images(f"in/{name}.tif", "in/b.tif")
    Path(f"in/{name}.txt").write_text("left out")
    predict("in")
    find = show(browser)
    assert f"{name}.tif" in titles(browser)
    for place in ("dt", "figcaption", "#methods"):
        assert f"</script></title>{MARKUP}" in find(place).text
    assert len(browser.find_elements("tag name", "img")) == 3
    assert browser.title == "out: napari-mmnn report"


def test_many_images_can_be_searched_ordered_and_reached_from_a_plot(browser, counter, predict):
    write_images("in/a.tif")
    predict("in")
    folder = read_folder(Path("out"))
    one = folder.results[0]
    results = [
        replace(
            one,
            record=replace(one.record, title=f"in/well {k}"),
            name=f"well {k}",
            headlines=[one.headlines[0]._replace(value=10_000 if k == 777 else k)],
        )
        for k in range(1000)
    ]
    write_report(replace(folder, results=results), {}, Path("many.html"))
    find = show(browser, "many.html")
    assert len(titles(browser)) == 200
    find("#more").click()
    assert len(titles(browser)) == 400
    find("circle[data-card='777']").click()
    assert find(".chosen h3").text == "well 777"
    find("#order option:nth-child(3)").click()
    assert titles(browser)[:2] == ["well 777", "well 999"]
    find("#search").send_keys("L 99")
    assert len(titles(browser)) == 11
    find("#only").click()
    assert titles(browser) == []
