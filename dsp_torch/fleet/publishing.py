"""The files that a fleet leaves for its users. They appear only once its state has changed."""

import shutil
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import folder_name
from dsp_torch.fleet.journal import Entry
from dsp_torch.fleet.progress import Progress
from dsp_torch.fleet.replay import Frame
from dsp_torch.nn import KalmanEstimator, Limit, Peak
from dsp_torch.report.page import write_page
from dsp_torch.storage.atomic import rename


class Staging:
    """A hidden folder in which a change's files wait until the journal has its entry."""

    def __init__(self, out: Path, state: Path, number: int) -> None:
        self._out, self.name = out, f".staged-{state.name}-{number}"
        self.folder = out / self.name

    @classmethod
    def finish(cls, out: Path, state: Path, head: Entry | None) -> None:
        """Publish what a change that was cut short had staged if it reached the journal, and
        drop the rest.
        """
        for folder in out.glob(".staged-*"):
            owner, _, number = folder.name.removeprefix(".staged-").rpartition("-")
            if owner == state.name and number.isdecimal():
                left = cls(out, state, int(number))
                left.publish() if head is not None and head.get("staged") == left.name else left.drop()

    def publish(self) -> None:
        try:
            for file in sorted(self.folder.iterdir()):
                rename(file, self._out / file.name)
        except OSError as error:
            problem = f"the state has changed, but not all its files could be written ({error.strerror})"
            warnings.warn(f"{problem}; dsp-torch rebuild writes them", stacklevel=2)
        else:
            self.drop()

    def drop(self) -> None:
        with suppress(OSError):
            shutil.rmtree(self.folder)


def write_pages(folder: Path, now: Progress, frames: list[Frame], moves: np.ndarray, due: Any) -> None:
    """Write a page of the `frames` for each variable, with the routes `[T, K, L]` that are `due` next."""
    frames = frames or [Frame.of(now.state)]
    setup, steps, times = now.setup, now.state.steps, [frame.time for frame in frames]
    time: Any = [f"Step {step + 1}" for step in range(steps - len(times), steps)]
    moment = f"after step {steps}" if steps else "at the start"
    if None not in times and len(set(times)) == len(times):
        time = np.array(times, "datetime64[s]" if isinstance(times[-1], str) else float)
    readings = pd.concat([frame.readings.assign(step=t) for t, frame in enumerate(frames)], ignore_index=True)
    estimate = np.atleast_3d(np.stack([frame.estimate for frame in frames]))
    std = None if frames[0].std is None else np.atleast_3d(np.stack([frame.std for frame in frames]))  # type: ignore[misc]
    for column, name in enumerate(setup.variables or [setup.variable]):
        write_page(
            folder / ("map.html" if not column else f"map-{column}-{folder_name(name)}.html"),
            now.model.graph,
            estimate[..., column],
            None if std is None else std[..., column],
            time=time,
            readings=readings.loc[
                readings["variable"] == column, ["step", "node", "value", "suspect"]
            ].dropna(),
            routes=np.pad(moves, ((len(frames) - 1, 0), (0, 0), (0, 0)), constant_values=-1),
            title=f"{name}: {moment}" if name else moment.capitalize(),
            units=setup.units[column] if setup.units else "",
            vehicles=setup.steered,
            due=due,
            zone=setup.zone,
            **_question(now, column),
        )


def _question(now: Progress, variable: int) -> dict[str, Any]:
    """The limit and its side, if the fleet steers for a goal in that variable."""
    goal = now.model.scorer
    if not isinstance(goal, Limit | Peak) or goal.variable != variable:
        return {}
    return {"limit": goal.value, "below": goal.below}


def distrusted_table(parts: list[pd.DataFrame], now: Progress, new: pd.DataFrame) -> pd.DataFrame:
    """The distrusted readings of the steps that have `new` rows, in the user's terms."""
    if not parts:
        return pd.DataFrame()
    rows = pd.concat(parts)
    if "slot" in new:  # A record does not hold its rows' numbers.
        rows = rows.merge(new[["slot", "variable", "row", "vehicle", "place"]], on=["slot", "variable"])
    rows = rows[rows["tick"].isin(new["tick"])].rename(columns={"sensor": "instrument", "place": "sensor"})
    shown = rows[[name for name in ("row", "time", "sensor", "vehicle") if name in rows]]
    shown = shown.loc[:, (shown.notna() & ~shown.isin(["", -1])).any()]
    if now.setup.variables:
        shown = shown.assign(variable=np.array(now.setup.variables)[rows["variable"]])
    nodes = now.model.graph.node_id[rows["node"].to_numpy()]
    return shown.assign(node_id=nodes, reading=rows["value"].to_numpy()).reset_index(drop=True)


def sensor_table(now: Progress) -> pd.DataFrame | None:
    """A row for each named vehicle and each variable, if vehicles could be compared."""
    calibration, setup = now.state.calibration, now.setup
    names = {number: name for name, number in setup.instruments.items()}
    if calibration is None or len(known := [i for i, n in enumerate(calibration.sensor) if n in names]) < 2:
        return None
    variables = setup.variables or [setup.variable]
    pairs = zip(variables, setup.units or [""] * len(variables), strict=True)
    labels = [(names[calibration.sensor[i]], *pair) for pair in list(pairs) for i in known]
    columns = ("gain", "gain_std", "offset", "offset_std")
    numbers = {name: getattr(calibration, name)[known].cpu().numpy().T.ravel() for name in columns}
    table = pd.DataFrame(labels, columns=["vehicle", "variable", "units"]).assign(**numbers)
    kalmans = [part for part in now.model.modules() if isinstance(part, KalmanEstimator)]
    return table.assign(
        reference=table["vehicle"].map(setup.instruments).isin([n for k in kalmans for n in k.reference])
    )
