"""Keeping the layers' units consistent, since napari warns and drops them all if they are not."""

from typing import Any

from napari.layers import Image as ImageLayer

from napari_mmnn._gui.inputs.registry import Registry, id_of
from napari_mmnn._gui.inputs.viewer_reader import tag_of


def harmonise_units(registry: Registry) -> None:
    """Layers that have no units borrow the images'.

    Beside an image that has none, the plugin's own images go without theirs, which are remembered.
    """
    layers = list(registry.viewer.layers)
    images = [x for x in layers if isinstance(x, ImageLayer) and id_of(x) not in registry.outputs]
    for layer in filter(tag_of, images):
        registry.units.setdefault(id_of(layer), tuple(layer.units))
    true = [registry.units.get(id_of(layer), layer.units) for layer in images]
    longest: Any = max(true, key=len, default=())
    agree = all(_agree(units, longest) for units in true)
    for layer in layers:
        id_ = id_of(layer)
        wanted = ("pixel",) * layer.ndim
        ours = tag_of(layer) or id_ in {*registry.units, *registry.created, *registry.outputs}
        if layer in images:
            wanted = (registry.units[id_] if agree else wanted) if ours else layer.units
        elif ours or id_ in registry.borrowers or tuple(map(str, layer.units)) == wanted:
            registry.borrowers.add(id_)
            if agree:
                fits = _agree(layer.units, longest)
                wanted = layer.units if fits else (*wanted, *longest)[-layer.ndim :]
        else:
            continue
        if list(map(str, wanted)) != list(map(str, layer.units)):
            layer.units = wanted


def _agree(some: Any, others: Any) -> bool:
    pairs = zip(reversed(some), reversed(others), strict=False)
    return all(a.dimensionality == b.dimensionality for a, b in pairs)
