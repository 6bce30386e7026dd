"""Pixels to vectors. `protocol.py` says what a source of features is."""
