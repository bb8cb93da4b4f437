"""From what the readers parsed to a field on its graph. `assemble` shows the stages in order."""
