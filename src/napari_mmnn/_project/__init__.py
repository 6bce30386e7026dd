"""A project: annotated images, classes, settings and the model; and its file."""
