"""The count check: counts with an interval, from the objects that a person marks in frames."""
