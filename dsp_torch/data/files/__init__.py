"""Finding and unpacking files, telling their format, and the formats that need little code."""
