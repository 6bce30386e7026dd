"""The `auto` preset, which needs no parameters."""
