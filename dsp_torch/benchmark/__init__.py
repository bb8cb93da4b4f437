"""Compares methods on shared tasks, with paired seeds."""

from dsp_torch.benchmark.tasks import Task, load_task

__all__ = ["Task", "load_task"]
