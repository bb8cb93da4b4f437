"""From a reader's list of readings to a field: select, bin time, snap positions, merge repeats, check."""
