"""The kinds of `FeatureMaps` that a model can have."""

from typing import get_args

from napari_mmnn._features.dinov2.weights import is_dinov2
from napari_mmnn._features.onnx_maps import OnnxMaps
from napari_mmnn._features.protocol import FeatureMaps

# A new kind goes in front, as in `NewMaps | OnnxMaps`: the last one takes any file.
AnyMaps = OnnxMaps


def maps_class(network: str | None) -> type[FeatureMaps] | None:
    """The first kind that accepts this value of the setting `network`."""
    if is_dinov2(network):
        return None  # its features do not join the filters', but have neurons of their own
    kinds: tuple[type[FeatureMaps], ...] = get_args(AnyMaps) or (AnyMaps,)
    return next((kind for kind in kinds if network and kind.accepts(network)), None)
