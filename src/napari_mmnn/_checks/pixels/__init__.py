"""The spot check: areas with an interval, from the classes that a person gives to pixels."""
