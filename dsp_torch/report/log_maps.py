"""Pictures of a mapped log, for which there is no truth to compare with."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from dsp_torch.data import Field
from dsp_torch.data.times.order import as_moments
from dsp_torch.report.canvas import Canvas
from dsp_torch.report.colours import colour_limits
from dsp_torch.report.figures import plain
from dsp_torch.report.held_out import HeldOut
from dsp_torch.report.metrics import Z_90
from dsp_torch.report.panels import Panel, animate, draw_panels, frame_steps

_MOST_DOTS = 20_000
_READ: dict[str, Any] = {"s": 9, "c": "k", "edgecolors": "w", "linewidths": 0.4}


class Exceedance(NamedTuple):
    """The `chance` `[T, N]` that a field is above a limit, or with `below` under it."""

    limit: float
    below: bool
    chance: np.ndarray

    def wording(self, units: str) -> str:
        return f"{'below' if self.below else 'above'} {self.limit:g} {units}".rstrip()

    def worst(self, estimate: np.ndarray) -> tuple[int, int]:
        """The step and node of the highest chance. Of several, that of the most extreme estimate."""
        tied = np.where(self.chance == self.chance.max(), -estimate if self.below else estimate, -np.inf)
        return divmod(int(tied.argmax()), tied.shape[1])


class Mapped(NamedTuple):
    """A field's readings, and the map of them: arrays `[T, N]`."""

    field: Field
    estimate: np.ndarray
    std: np.ndarray
    suspect: np.ndarray
    exceedance: Exceedance | None = None


def overview_figure(canvas: Canvas, mapped: Mapped) -> Figure:
    """The average map and how well each node was read, above the map of the best-read step."""
    field, estimate, std, *_ = mapped
    read = ~np.isnan(field.x)
    step = int(read.sum(axis=1).argmax())
    # Steps that nobody read say nothing about where the field is high.
    mean, counts = estimate.mean(axis=0, where=read.any(axis=1)[:, None]), read.sum(axis=0)
    panels = [
        Panel("Mean estimate at steps with readings", mean[None], "viridis", colour_limits(mean)),
        Panel(
            "Steps with a reading",
            np.where(counts, counts, np.nan)[None],
            "plasma_r",
            (0, colour_limits(counts)[1]),
            "steps",
        ),
        *_step_panels(estimate[[step]], std[[step]], f"\n{moment(field, step)}"),
    ]
    figure, images = draw_panels(canvas, panels, field.units)
    for image in images[2:]:
        image.axes.scatter(*canvas.points[read[step]].T, **_READ)
    figure.suptitle(plain(field.title))
    figure.supxlabel("Below: the step with the most readings, which were taken at the dots.", size="small")
    return figure


def chance_figure(canvas: Canvas, mapped: Mapped, exceedance: Exceedance) -> Figure:
    """How much of the time each node is beyond the limit, and the chance at the step when most are."""
    field, chance = mapped.field, 100 * exceedance.chance
    step, share = int(chance.mean(axis=1).argmax()), chance.mean(axis=0)
    panels = [
        Panel("Expected share of the steps", share[None], "YlOrRd", (0, max(float(share.max()), 1)), "%"),
        Panel(f"Chance at the worst step\n{moment(field, step)}", chance[[step]], "YlOrRd", (0, 100), "%"),
    ]
    figure, _ = draw_panels(canvas, panels, field.units)
    figure.suptitle(plain(f"{field.title}: {exceedance.wording(field.units)}"))
    return figure


def log_animation(canvas: Canvas, mapped: Mapped) -> bytes:
    """A GIF of the estimate and its standard deviation, at evenly spread steps that have readings."""
    field, estimate, std, *_ = mapped
    read = ~np.isnan(field.x)
    busy = np.flatnonzero(read.any(axis=1))
    steps = busy[frame_steps(canvas, len(busy))]
    panels = _step_panels(estimate[steps], std[steps], "")
    figure, images = draw_panels(canvas, panels, field.units)
    markers = [image.axes.scatter([], [], **_READ) for image in images]
    headings = [f"{field.title}, {moment(field, step)}" for step in steps]
    return animate(canvas, figure, panels, images, markers, list(read[steps]), headings)


@rc_context({"date.converter": "concise"})
def series_figure(mapped: Mapped) -> Figure:
    """Through time: every reading with the map's mean, then the best-read node with its interval."""
    field, estimate, std, suspect, _ = mapped
    time = as_moments(field.time)
    time = np.arange(len(estimate)) if time is None else time
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    whole, one = figure.subplots(2, sharex=True)

    trusted = ~np.isnan(field.x) & ~suspect
    step, node = (index[:: 1 + len(index) // _MOST_DOTS] for index in trusted.nonzero())
    whole.plot(time[step], field.x[step, node], ".", color="0.45", markersize=2, label="Reading")
    whole.plot(time, estimate.mean(axis=1), color="C0", linewidth=1, label="Estimate")
    # A fill value would flatten everything else, so it is drawn at the edge.
    low, high = whole.get_ylim()
    step, node = suspect.nonzero()
    shown = field.x[step, node].clip(low, high)
    whole.plot(time[step], shown, "x", color="C3", markersize=4, label="Distrusted", clip_on=not len(step))
    whole.set(title="All readings, and the mean of the map", ylim=(low, high))

    best = int(trusted.sum(axis=0).argmax())
    centre, half = estimate[:, best], Z_90 * std[:, best]
    band = "90% interval of the field, without sensor noise"
    one.fill_between(time, centre - half, centre + half, alpha=0.25, linewidth=0, label=band)
    one.plot(time, centre, color="C0", linewidth=1)
    one.plot(time[trusted[:, best]], field.x[trusted[:, best], best], ".", color="0.3", markersize=3)
    one.set_title(plain(f"The node with the most readings: {field.graph.node_id[best]}"))
    for axes in (whole, one):
        axes.set_ylabel(plain(field.units or "Value"))
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, markerscale=2)
    return figure


def held_out_figure(check: HeldOut, units: str = "") -> Figure:
    """Held-out readings against what a map made without them says."""
    figure = Figure(figsize=(6, 6.3), layout="constrained")
    axes = figure.subplots()
    for chosen, colour, side in ((check.covered, "C0", "Inside"), (~check.covered, "C1", "Outside")):
        label = f"{side} the 90% interval ({chosen.mean():.0%})"
        axes.plot(check.estimate[chosen], check.reading[chosen], ".", color=colour, markersize=4, label=label)
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    limits, suffix = (low.min(), high.max()), plain(f" ({units})" if units else "")
    axes.plot(limits, limits, color="0.3", linewidth=0.8)
    axes.set(xlim=limits, ylim=limits, xlabel=f"Estimate{suffix}", ylabel=f"Held-out reading{suffix}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, markerscale=2)
    return figure


def _step_panels(estimate: np.ndarray, std: np.ndarray, suffix: str) -> list[Panel]:
    return [
        Panel(f"Estimate{suffix}", estimate, "viridis", colour_limits(estimate)),
        Panel(f"Standard deviation{suffix}", std, "YlOrBr", (0, colour_limits(std)[1])),
    ]


def moment(field: Field, step: int) -> str:
    if field.time is None:
        return f"step {step}"
    label = str(field.time[step])
    if field.time.dtype.kind in "iuf":
        return f"time {label}"
    return label[:19].replace("T", " ").removesuffix(":00") if field.time.dtype.kind == "M" else label
