"""The filter through which sensors see the field."""
