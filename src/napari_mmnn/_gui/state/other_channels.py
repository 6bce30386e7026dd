"""An image whose other channels lie beside it, each in a file of its own."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from napari_mmnn._errors import MmnnError
from napari_mmnn._experiment.images import files_of
from napari_mmnn._experiment.proposals import propose_names_beside
from napari_mmnn._gui.state.arrival import image_arrival
from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._project.sources import Source


class Offer(NamedTuple):
    """The file on show, the name pattern that joins it with others, and all their channels."""

    source: Source
    names: str
    channels: tuple[str, ...]


def offer(state: DockState) -> Offer | None:
    """For the image on show, if it is one whole file that seems to be one channel of several."""
    annotated = state.annotations.image
    if annotated is None or len(annotated.sources) != 1:
        return None
    source = annotated.sources[0]
    if source.names or source.channel is not None:
        return None
    path = Path(source.path)
    try:
        names, channels = _channels_beside(path, path.parent.stat().st_mtime_ns)
    except (MmnnError, OSError):
        return None
    return Offer(source, names, channels) if len(channels) > 1 else None


@lru_cache(maxsize=32)
def _channels_beside(path: Path, folder_changed: int) -> tuple[str, tuple[str, ...]]:
    """Cached until the folder changes, since the dock asks after every click."""
    names = propose_names_beside(path)
    return (names, files_of(path, names).along.get("channel", ())) if names else ("", ())


def open_all(state: DockState) -> tuple[str, ...]:
    """Opens all channels as one image. Returns the ids of the layers that it has replaced.

    The clicks and all other marks stay, unless other files also add slices or time points. Then
    the marks would not fit, and the image that has them stays open.
    """
    offered, layers, before = offer(state), state.layers, state.annotations.image
    if not (offered and layers.group and before):
        return ()
    old_layers = layers.group.channels
    source = offered.source
    arrival = image_arrival(Path(source.path), source.scene, source.axes, offered.names)
    state.files.arrived.emit(arrival)
    if arrival.project.images[0].image.label_shape != before.image.label_shape:
        return ()
    new_layers = layers.group.channels
    layers.choose_image(old_layers[0])
    layers.choose_channels(new_layers)
    if not arrival.notes:
        state.status.notify_after_update(
            "All channels are measured. Under Channels, tick those to segment on.", error=False
        )
    return old_layers
