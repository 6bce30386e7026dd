"""Segment images from a few clicks with multilayer multiset neuronal networks."""

from napari_mmnn._errors import MmnnError, MmnnWarning
from napari_mmnn._inspection.plot import plot
from napari_mmnn._io.images import read
from napari_mmnn._model.model import Model, load
from napari_mmnn._network.similarity import coincidence
from napari_mmnn._training.example import Example
from napari_mmnn._training.fit import fit
from napari_mmnn._training.metrics import evaluate
from napari_mmnn._version import __version__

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
