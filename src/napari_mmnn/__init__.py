"""Segment images from a few clicks with multilayer multiset neuronal networks."""

from typing import TYPE_CHECKING, Any

from napari_mmnn._api.model import Model, load
from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._experiment.images import read
from napari_mmnn._inspection.plot import plot
from napari_mmnn._network.similarity import coincidence
from napari_mmnn._training.example import Example
from napari_mmnn._training.fit import fit
from napari_mmnn._training.metrics import evaluate
from napari_mmnn._version import __version__

if TYPE_CHECKING:
    from napari_mmnn._training.classifier import MultisetClassifier as MultisetClassifier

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
]

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name != "MultisetClassifier":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from napari_mmnn._training.classifier import MultisetClassifier

        return MultisetClassifier
