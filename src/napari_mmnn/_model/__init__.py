"""A trained model: what it holds, how it is applied, and its file."""
