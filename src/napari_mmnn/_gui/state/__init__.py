"""All that the docks of one viewer know and do, with neither Qt nor napari."""
