"""Areas with an interval, from a person's answers about a few sampled pixels."""
