"""Points and outlines in the files of Fiji and QuPath."""
