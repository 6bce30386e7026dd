"""Applying a model to many files, or to large ones, here or on a cluster."""
