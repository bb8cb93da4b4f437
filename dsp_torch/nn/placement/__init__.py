"""Where sensors start, and scores → legal moves."""
