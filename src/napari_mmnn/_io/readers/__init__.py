"""One module for each format, each giving a `Stored` image."""
