"""Layers to state: images, points, paint, shapes, the mouse and the keys."""
