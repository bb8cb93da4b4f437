"""Graph networks, and what they see of a belief."""
