"""From a history to a calibrated `FieldProcess`, and from that to a `Prior`."""
