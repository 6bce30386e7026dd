"""The area of each class, in a whole image or in regions of it."""
