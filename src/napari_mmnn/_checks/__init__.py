"""Confidence intervals from a person's answers about a random sample."""
