"""Images, points, tables and projects from and to files."""
