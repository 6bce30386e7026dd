"""The napari plugin: state without Qt, its binding to layers, and the widgets."""
