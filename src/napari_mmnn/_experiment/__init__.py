"""The layout of an experiment: what file names say, wells, and plate maps."""
