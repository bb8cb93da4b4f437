"""Compares methods on shared tasks, with paired seeds."""

from typing import TYPE_CHECKING

from dsp_torch._lazy import lazy_names
from dsp_torch.benchmark.tasks import Task, load_task

if TYPE_CHECKING:
    from dsp_torch.benchmark.runner import Comparison, benchmark

__all__ = ["Comparison", "Task", "benchmark", "load_task"]

# These load on first use, so that loading a task does not wait for matplotlib and TensorBoard.
__getattr__ = lazy_names(__name__, {"Comparison": "runner", "benchmark": "runner"})
