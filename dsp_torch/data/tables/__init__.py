"""Fields and readings in wide or long tables, on disk or in pandas."""
