"""The paper's networks, custom ones, and their optimisers."""
