"""What the dock knows and does, with neither Qt nor napari."""
