"""Signs that the result of an image may be wrong."""
