"""DINOv2, a pretrained vision transformer: its weights, and its features of an image."""
