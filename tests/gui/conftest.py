import gc
import os
import shutil
import sys
import threading

import pytest
from gui.user import User, wait_until
from napari.utils.events import EventEmitter
from napari.utils.triangulation_backend import TriangulationBackend, set_backend

from napari_mmnn._gui.panels import dialogs

_TAKES_EVENT = {}


def pytest_configure():
    """On Linux, windows open on a virtual screen of their own, so that tests can move the mouse."""
    if sys.platform == "linux" and shutil.which("Xvfb"):
        (read, write), (alive, _never_closed) = os.pipe(), os.pipe()
        # The screen has to outlast Qt, so it ends only when this process does.
        server = "Xvfb -displayfd 1 -screen 0 1366x768x24 -nolisten tcp -noreset"
        command = ["sh", "-c", f"exec 2>/dev/null; {server} & exec >&-; read _; kill $!"]
        streams = [(os.POSIX_SPAWN_DUP2, alive, 0), (os.POSIX_SPAWN_DUP2, write, 1)]
        os.posix_spawnp("sh", command, os.environ, file_actions=streams)
        os.close(write)
        with os.fdopen(read) as pipe:
            os.environ["DISPLAY"] = f":{pipe.readline().strip()}"
        os.environ["QT_QPA_PLATFORM"] = "xcb"


@pytest.fixture(autouse=True)
def quick_connections(monkeypatch):
    """napari inspects a method's signature at every one of its thousands of connections."""
    check = getattr(EventEmitter, "_check_signature", None)

    def remembered(callback):
        function = getattr(callback, "__func__", None)
        if function is None:
            return check(callback)
        if function not in _TAKES_EVENT:
            _TAKES_EVENT[function] = check(callback)
        return _TAKES_EVENT[function]

    if check:
        monkeypatch.setattr(EventEmitter, "_check_signature", staticmethod(remembered))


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
def make_user(make_napari_viewer, qtbot, caplog, request):
    """Someone at a real napari window. Nothing may be logged as failed, or left running.

    Without a GPU, drawing is much of a test's time. So the canvas is drawn for screenshots, and
    otherwise only in tests that are marked `draws`.
    """
    users = []

    def make():
        viewer = make_napari_viewer()  # its own wait for the window goes by the clock
        viewer.show()
        wait_until(qtbot, viewer.window._qt_window.windowHandle().isExposed)
        viewer.window.resize(1366, 740)
        set_backend(TriangulationBackend.pure_python)  # numba's takes 20 s to compile
        users.append(User(viewer, qtbot))
        users[-1].canvas.setUpdatesEnabled(bool(request.node.get_closest_marker("draws")))
        return users[-1]

    yield make
    for user in users:
        user.close_docks()
    wait_until(qtbot, lambda: not any(t.name.startswith("mmnn") for t in threading.enumerate()))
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
