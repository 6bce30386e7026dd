"""`objects=True`: learning the size of objects, and how to part those that touch."""
