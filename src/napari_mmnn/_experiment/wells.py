"""Wells of a plate. The readers of plates need them too, so they are defined in `_io`."""

from napari_mmnn._io.wells import well_name, well_position

__all__ = ["well_name", "well_position"]
