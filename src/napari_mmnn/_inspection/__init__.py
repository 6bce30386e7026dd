"""Seeing inside a model: what each click does, landscapes, and plots."""
