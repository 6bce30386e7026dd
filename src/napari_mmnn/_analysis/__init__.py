"""From a model and an image to labels, areas, objects and warnings."""
