"""The folder of results: a record for each image, and the tables that sum them up."""
