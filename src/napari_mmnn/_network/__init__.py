"""Vectors to responses: layers of multiset neurons."""
