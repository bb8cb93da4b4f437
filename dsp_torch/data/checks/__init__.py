"""What cannot be right in any format: too much data, fill values, bad positions and clocks."""
