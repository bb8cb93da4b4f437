"""Curves and pictures for TensorBoard."""

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

_OUR_SUFFIX = ".dsp-torch"


def log_curve(writer: SummaryWriter, tag: str, values: np.ndarray) -> None:
    """Log values `[T]` against the step. Writers that use the same tag share a chart."""
    for step, value in enumerate(np.asarray(values).tolist()):
        if np.isfinite(value):
            writer.add_scalar(tag, value, step)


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
    writer._get_file_writer().add_event(
        Event(summary=Summary(value=[Summary.Value(tag=tag, image=image)])), step
    )


def open_writer(logdir: Path, run: str) -> SummaryWriter:
    """A writer whose file `clear_events` will recognise."""
    return SummaryWriter(str(logdir / run), filename_suffix=_OUR_SUFFIX)


def clear_events(logdir: Path) -> None:
    """Delete what `open_writer` wrote earlier, and nothing else, so that old and new curves do not mix."""
    for events in logdir.glob(f"*/events.out.tfevents.*{_OUR_SUFFIX}"):
        events.unlink()
