"""State files and checkpoints. They hold tensors and plain values, never code."""

from dsp_torch.storage.checkpoint import load_checkpoint
from dsp_torch.storage.state_file import load, save

__all__ = ["load", "load_checkpoint", "save"]
