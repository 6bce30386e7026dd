"""How long a report of thousands of images takes to write, and to use in headless Chromium.

Its cards repeat the results of eight parts of scikit-image's stained colon section.
"""

import argparse
import os
import shutil
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import tifffile
from common import print_table
from selenium import webdriver
from skimage.data import immunohistochemistry

from napari_mmnn import Example, fit
from napari_mmnn._batch.report.page import write_report
from napari_mmnn._batch.run import batch as run
from napari_mmnn._batch.store.folder import Folder

DRAWN = "requestAnimationFrame(() => setTimeout(arguments[0]))"


def repeated(place: Path, count: int) -> Folder:
    image = immunohistochemistry()
    spec = fit(Example(image, [[100, 100], [400, 400]], [1, 0])).with_objects(min_size=20).spec
    for k in range(8):
        tifffile.imwrite(place / f"{k}.tif", image[32 * k : 32 * k + 256, 32 * k : 32 * k + 256])
    with patch.object(run, "_MOST_LARGE", run._MOST_LARGE * 8 // count):  # a plate's thumbnails
        folder = run.run_folder(spec, [str(place)], place / "out").folder
    assert folder is not None
    cards = (folder.results[k % 8] for k in range(count))
    results = [replace(r, name=f"well {k}") for k, r in enumerate(cards)]
    return replace(folder, results=results)


def browser() -> webdriver.Chrome:
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    for flag in ("--headless=new", "--disable-background-networking", "--window-size=1366,900"):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # Chromium has no sandbox for root
        options.add_argument("--no-sandbox")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=5000)
    parser.add_argument("--screenshot", help="a PNG to save the page's top in")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as place, browser() as window:
        folder, page = repeated(Path(place), given.count), Path(place, "report.html")
        find = window.find_element
        steps = {
            "Write": lambda: write_report(folder, {}, page),
            "Open": lambda: window.get(page.as_uri()),
            "Order by count": lambda: find("css selector", "#order option:nth-child(3)").click(),
            "Type a name": lambda: find("id", "search").send_keys("well 4"),
        }
        seconds = []
        for step in steps.values():
            start = time.perf_counter()
            step()
            window.execute_async_script(DRAWN)
            seconds.append(f"{time.perf_counter() - start:.2f}")
        if given.screenshot:
            window.save_screenshot(given.screenshot)
        row = [given.count, f"{page.stat().st_size / 1e6:.0f}", *seconds]
    print_table(["Images", "MB", *(f"{name}, s" for name in steps)], [row])


if __name__ == "__main__":
    main()
