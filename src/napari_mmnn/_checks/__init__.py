"""Confidence intervals from a person's answers about a random sample.

There are two kinds of question. `pixels` asks for the class of one pixel, and corrects areas (the
spot check). `frames` asks for the objects in a small frame, and corrects counts (the count check).
Both ask through a `checker.Checker`, save a `record.Record`, and pool with `rows`.
"""
