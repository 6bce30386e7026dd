import gc
import os
import shutil
import subprocess
import sys
import threading

import pytest
from gui.user import User

from napari_mmnn._gui.panels import dialogs

_SCREENS = []


def pytest_configure():
    """On Linux, windows open on a virtual screen of their own, so that tests can move the mouse."""
    if sys.platform == "linux" and shutil.which("Xvfb"):
        read, write = os.pipe()
        # It ends when this process does, which closes the pipe that `read` waits on.
        server = f"Xvfb -displayfd {write} -screen 0 1366x768x24 -nolisten tcp -noreset"
        screen = subprocess.Popen(
            ["sh", "-c", f"{server} & read _; kill $!"],
            pass_fds=[write],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        os.close(write)
        with os.fdopen(read) as pipe:
            os.environ["DISPLAY"] = f":{pipe.readline().strip()}"
        os.environ["QT_QPA_PLATFORM"] = "xcb"
        os.dup(screen.stdin.fileno())  # never closed, so that the screen outlasts Qt
        _SCREENS.append(screen)


@pytest.fixture(autouse=True)
def quick_collections():
    """napari collects garbage whenever a layer goes, which need not look at older objects."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def recovery_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MMNN_RECOVERY_DIR", str(tmp_path / "recovery"))
    return tmp_path / "recovery"


@pytest.fixture
def make_user(make_napari_viewer, qtbot, caplog):
    """Someone at a real napari window. Nothing may be logged as failed, or left running."""
    users = []

    def make():
        viewer = make_napari_viewer(show=True)
        viewer.window.resize(1366, 740)
        users.append(User(viewer, qtbot))
        return users[-1]

    yield make
    for user in users:
        user.close_docks()
    qtbot.waitUntil(
        lambda: not any(t.name.startswith("mmnn") for t in threading.enumerate()), timeout=60_000
    )
    assert not [
        record for record in caplog.get_records("call") if record.name.startswith("napari_mmnn")
    ]


@pytest.fixture
def user(make_user):
    return make_user()


@pytest.fixture
def answer(monkeypatch):
    """Stands in for the dialogs: every one gets this answer."""

    def give(reply):
        for name in ("ask_to_save", "ask_to_open", "ask_for_text", "confirm"):
            monkeypatch.setattr(dialogs, name, lambda *_, **__: reply)
        return reply

    return give
