"""What the operator should know of a step, beside its results."""

import pandas as pd

from dsp_torch._wording import listed
from dsp_torch.fleet.progress import Progress
from dsp_torch.fleet.steering import next_duty


def missed(before: Progress, now: Progress, rows: pd.DataFrame) -> int:
    """How many steps passed without readings, after the one that was due."""
    due = rows["tick"].min() if before.state.time is None else before.tick + next_duty(before)[0]
    return max(0, int(now.tick - due + 1 - rows.loc[rows["tick"] >= due, "tick"].nunique()))


def on_vehicles(before: Progress, origins: list[int], rows: pd.DataFrame) -> list[str]:
    """Sensors that are not where they were sent, and vehicles that are silent or get no routes."""
    names, notes, steered = before.model.graph.node_id, [], before.setup.steered
    heard = [name for name in rows["vehicle"].unique() if name]
    if rows["tick"].nunique() == 1 and rows["tick"].max() > before.tick:
        for sensor, (sent, node) in enumerate(zip(before.state.positions.tolist(), origins, strict=True)):
            if node != sent and (rows["place"] == sensor).any():
                notes.append(f"sensor {sensor} is at {names[node]}, not at {names[sent]}.")
    silent = (
        [name for name in steered.values() if name not in heard]
        if heard and rows["tick"].max() > before.tick
        else []
    )
    if silent:
        notes.append(f"nothing new came from {listed(silent)}, which is taken to have stayed where it was.")
    if spare := [name for name in heard if name not in steered.values()]:
        mend = f'--replace "{silent[0]}" "{spare[0]}"' if silent else f'--add "{spare[0]}" NODE'
        notes.append(f"{listed(spare)} is heard but gets no routes; to steer it, run: dsp-torch amend {mend}")
    return notes
