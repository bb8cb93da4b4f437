"""A field's nodes: matching their ids, making them from positions, and keeping some of them."""
