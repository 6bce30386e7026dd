import os
import shutil
from functools import cache

import pytest
from scenes import spots_example

from napari_mmnn import fit


@cache
def _fitted():
    return fit(spots_example())


@pytest.fixture
def model(mmnn):
    _fitted().save("m.json")
    return _fitted()


@pytest.fixture
def counter(mmnn):
    model = _fitted().with_objects(min_size=20)
    model.save("m.json")
    return model


@pytest.fixture
def predict(mmnn):
    """`mmnn predict` with the saved model, into the folder `out`."""
    return lambda *arguments: mmnn("predict", "m.json", *arguments, "-o", "out")


@pytest.fixture(scope="session")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    binary = shutil.which("chromium") or shutil.which("google-chrome")
    if not (binary and (driver := shutil.which("chromedriver"))):
        pytest.skip("Chromium or chromedriver is not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in ("--headless=new", "--disable-background-networking", "--window-size=1366,768"):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # Chromium has no sandbox for root
        options.add_argument("--no-sandbox")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")  # so it stays off the network
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser
