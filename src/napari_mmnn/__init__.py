"""Segment images from a few clicks with multilayer multiset neuronal networks."""

from importlib import import_module
from typing import TYPE_CHECKING

from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._version import __version__

if TYPE_CHECKING:
    from napari_mmnn._api.model import Model, load
    from napari_mmnn._batch.api import run_batch
    from napari_mmnn._experiment.images import read
    from napari_mmnn._inspection.plot import plot
    from napari_mmnn._io.companions import read_objects
    from napari_mmnn._network.similarity import coincidence
    from napari_mmnn._training.classifier import MultisetClassifier as MultisetClassifier
    from napari_mmnn._training.example import Example
    from napari_mmnn._training.fit import fit
    from napari_mmnn._training.metrics import evaluate

# Without MultisetClassifier, so that `import *` needs no scikit-learn.
__all__ = [
    "Example",
    "MmnnError",
    "MmnnWarning",
    "Model",
    "__version__",
    "coincidence",
    "evaluate",
    "fit",
    "load",
    "plot",
    "read",
    "read_objects",
    "run_batch",
]

# Each is imported at its first use, so that `mmnn --help` and napari's start need not wait.
_MODULES = {
    "Example": "_training.example",
    "Model": "_api.model",
    "MultisetClassifier": "_training.classifier",
    "coincidence": "_network.similarity",
    "evaluate": "_training.metrics",
    "fit": "_training.fit",
    "load": "_api.model",
    "plot": "_inspection.plot",
    "read": "_experiment.images",
    "read_objects": "_io.companions",
    "run_batch": "_batch.api",
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
