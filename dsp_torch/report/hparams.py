"""The columns and rows of TensorBoard's HParams tab."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2

# The tab takes its columns from whichever run it finds first, so every run declares the same ones.
_SHOWN = "method", "data", "sensors", "hops", "seed"
SETTINGS = (*_SHOWN, "command", "nodes", "history", "steps", "add_noise", "learning_rate", "options")
METRICS = ("mse", "mse_val", "coverage", "hops_travelled", "seconds", "mse_train", "mae", "distance")

# `hops` is text, since it may be infinite or differ between sensors.
_TEXT = ("method", "data", "hops", "command", "options")
_METRIC_GROUP = "whole_run"  # Late in the alphabet, since TensorBoard unfolds only the first groups.


def columns() -> Summary:
    """The experiment summary, which declares `SETTINGS` and `METRICS`."""
    experiment = api_pb2.Experiment()
    for name in SETTINGS:
        kind = api_pb2.DATA_TYPE_STRING if name in _TEXT else api_pb2.DATA_TYPE_FLOAT64
        # The tab starts with five settings ticked, and prefers those that are said to differ.
        experiment.hparam_infos.add(name=name, type=kind, differs=name in _SHOWN)
    for name in METRICS:
        experiment.metric_infos.add(name=api_pb2.MetricName(tag=f"{_METRIC_GROUP}/{name}"), display_name=name)
    return _summary(metadata.EXPERIMENT_TAG, experiment=experiment)


def settings_row(settings: Mapping[str, Any]) -> Summary:
    """A run's settings. Those that fit no column are listed under `options`, and `None` is left out."""
    row = plugin_data_pb2.SessionStartInfo()
    others = []
    for name, value in settings.items():
        if value is None:
            continue
        if name == "options" and isinstance(value, Mapping):
            others += [f"{key}={_text(part)}" for key, part in value.items()]
        elif name == "options":
            others.append(_text(value))
        elif name in _TEXT:
            row.hparams[name].string_value = _text(value)
        elif name in SETTINGS and isinstance(value, Real) and math.isfinite(value):
            row.hparams[name].number_value = float(value)
        else:
            others.append(f"{name}={_text(value)}")
    row.hparams["options"].string_value = ", ".join(sorted(others))
    return _summary(metadata.SESSION_START_INFO_TAG, session_start_info=row)


def metrics_row(metrics: Mapping[str, Any]) -> Summary:
    """The finite numbers among a run's final metrics."""
    return Summary(
        value=[
            Summary.Value(tag=f"{_METRIC_GROUP}/{name}", simple_value=float(value))
            for name, value in metrics.items()
            if hasattr(value, "__float__") and math.isfinite(value)
        ]
    )


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    text = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return text.encode(errors="replace").decode()  # A file's name need not be valid Unicode.


def _summary(tag: str, **content: Any) -> Summary:
    about = metadata.create_summary_metadata(plugin_data_pb2.HParamsPluginData(**content))
    return Summary(value=[Summary.Value(tag=tag, metadata=about, tensor=metadata.NULL_TENSOR)])
