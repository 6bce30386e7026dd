"""Labels to numbers: objects, areas, regions and spot checks."""
