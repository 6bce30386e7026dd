"""Segmenting and measuring the images of a batch, on this machine or on a cluster."""
