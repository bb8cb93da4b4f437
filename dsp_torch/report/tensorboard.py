"""Curves, pictures and settings for TensorBoard.

TensorBoard draws all curves with one tag on one chart. A curve's tag is therefore `QUANTITY/DATA`, where
`DATA` comes from `data_label`: `log_curve(writer, f"mse/{data_label(name, truth)}", curve)`.
"""

import hashlib
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_SCALAR, Summary, SummaryMetadata
from torch.utils.tensorboard import SummaryWriter

from dsp_torch._checks import on_host
from dsp_torch._wording import folder_name
from dsp_torch.report import hparams

_OUR_SUFFIX = ".dsp-torch"


def data_label(name: str, *values: Any) -> str:
    """The data's name and a digest of its true values, such as `us-weather-3fa9c1`.

    Other months or nodes give another label. Precision and leading axes of length 1 do not.
    """
    digest = hashlib.sha256()
    for part in values:
        array = np.asarray(on_host(part), dtype=np.float32).squeeze()
        digest.update(str(array.shape).encode())
        digest.update(np.where(np.isnan(array), np.float32("nan"), array).tobytes())  # NaNs vary in bits.
    return f"{folder_name(name)}-{digest.hexdigest()[:6]}"


def log_run(logdir: str | Path, name: str, settings: Mapping[str, Any], metrics: Mapping[str, Any]) -> None:
    """Give the run in `logdir/name` its row in the HParams tab.

    Args:
        logdir: The folder of all the runs.
        name: The run's folder within it, which is also its name in TensorBoard.
        settings: The columns are method, data, sensors, hops, seed, command, nodes, history, steps,
            add_noise and learning_rate. Any others are listed in the column `options`.
        metrics: The columns are mse, mse_val, coverage, hops_travelled, seconds, mse_train, mae
            and distance. Other numbers appear only among the scalars.
    """
    with open_writer(Path(logdir), name) as writer:
        log_summaries(writer, hparams.columns(), hparams.settings_row(settings), hparams.metrics_row(metrics))


def log_summaries(writer: SummaryWriter, *summaries: Summary, step: int = 0) -> None:
    for summary in summaries:
        writer._get_file_writer().add_event(Event(summary=summary), step)


def log_curve(writer: SummaryWriter, tag: str, values: np.ndarray) -> None:
    """Log values `[T]` against the step. Writers that use the same tag share a chart."""
    for step, value in enumerate(np.asarray(values).tolist()):
        if np.isfinite(value):
            writer.add_scalar(tag, value, step)


def log_hidden(writer: SummaryWriter, tag: str, value: float, step: int) -> None:
    """Log a scalar that programs can read under its plain tag, but that TensorBoard does not draw.

    It names a plugin that does not exist. Only TensorBoard's slow loader overlooks that, and draws it.
    """
    plugin = SummaryMetadata.PluginData(plugin_name="dsp_torch")
    about = SummaryMetadata(plugin_data=plugin, data_class=DATA_CLASS_SCALAR)
    log_summaries(
        writer, Summary(value=[Summary.Value(tag=tag, simple_value=value, metadata=about)]), step=step
    )


def log_figure(
    writer: SummaryWriter, tag: str, figure: Figure, path: Path | None = None, step: int = 0
) -> None:
    """Log a figure, and also save it as a PNG file if given a `path`."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    log_image(writer, tag, png.getvalue(), path, step)


def log_image(
    writer: SummaryWriter, tag: str, encoded: bytes, path: Path | None = None, step: int = 0
) -> None:
    """Log a PNG or an animated GIF, and also save it if given a `path`."""
    if path is not None:
        path.write_bytes(encoded)
    width, height = Image.open(io.BytesIO(encoded)).size
    # `add_image` keeps one frame, and `add_video` needs an old release of moviepy.
    image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=encoded)
    log_summaries(writer, Summary(value=[Summary.Value(tag=tag, image=image)]), step=step)


def open_writer(logdir: Path, run: str) -> SummaryWriter:
    """A writer whose file `clear_events` will recognise."""
    return SummaryWriter(str(logdir / run), filename_suffix=_OUR_SUFFIX)


def clear_events(logdir: Path) -> None:
    """Delete what `open_writer` wrote earlier, and nothing else, so that old and new curves do not mix."""
    for events in logdir.glob(f"*/**/events.out.tfevents.*{_OUR_SUFFIX}"):
        events.unlink()
