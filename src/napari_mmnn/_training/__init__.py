"""Examples in, `Model` out."""
