"""The `--nodes` and `--edges` files, and matching them to a field by id."""
