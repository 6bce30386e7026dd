"""The page that sums a batch up."""
