"""A fleet that runs from a folder: its journal, vehicles, shifts and closures."""

from dsp_torch.fleet.fleet import Fleet
from dsp_torch.fleet.results import Outlook, Schedule, Status

__all__ = ["Fleet", "Outlook", "Schedule", "Status"]
