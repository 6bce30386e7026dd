"""Segment images from a few clicks with multilayer multiset neuronal networks."""
