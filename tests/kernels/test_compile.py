"""numba's cache must not outlive the code that it was compiled from."""

import gc
from importlib import import_module
from pathlib import Path

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher

from napari_mmnn._kernels import compile as _compile
from napari_mmnn._kernels import lanes as _lanes

PACKAGE = Path(_compile.__file__).parents[1]


def test_another_release_has_another_cache(monkeypatch):
    assert _compile._shared_digest() in _compile.aligned.py_func.__qualname__
    monkeypatch.setattr(_compile, "__version__", "99")
    assert _compile._shared_digest.__wrapped__() not in _compile.aligned.py_func.__qualname__


def test_the_garbage_collector_stays_on_while_a_kernel_compiles():
    collecting = []

    class Watcher(event.Listener):
        def on_start(self, _):
            collecting.append(gc.isenabled())

        on_end = on_start

    def add(a):
        return a + 1

    add.__module__ = _compile.__name__
    with event.install_listener("numba:run_pass", Watcher()):
        assert numba.njit(add)(1) == 2
    assert collecting
    assert all(collecting)


def test_every_kernel_that_another_files_kernel_calls_is_watched():
    called = set()
    for path in PACKAGE.rglob("*.py"):
        if b"kernel\n" not in path.read_bytes().replace(b"\r", b""):
            continue
        module = import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
        kernels = {n: k.py_func for n, k in vars(module).items() if isinstance(k, Dispatcher)}
        own = [kernel for kernel in kernels.values() if kernel.__module__ == module.__name__]
        used = [kernels[name] for one in own for name in one.__code__.co_names if name in kernels]
        called |= {Path(kernel.__code__.co_filename) for kernel in used if kernel not in own}
    assert called
    called.add(Path(_lanes.__file__))  # its code is generated into the kernels
    assert called <= {PACKAGE / name for name in _compile.SHARED_FILES}
