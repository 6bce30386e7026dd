"""`Model` and its results, as programs see them."""
