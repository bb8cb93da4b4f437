"""`dsp-torch forecast`: the steps ahead of a state file, which stays as it is."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import torch

from dsp_torch._checks import whole_number
from dsp_torch.cli.forms import find_state
from dsp_torch.cli.prepare import check_device, own_parts
from dsp_torch.data.limits import check_values
from dsp_torch.data.wording import counted
from dsp_torch.nn import State
from dsp_torch.report import files
from dsp_torch.storage import load


@torch.no_grad()
def forecast(
    steps: int = 1,
    state: Path | None = None,
    out: Path | None = None,
    device: str = "cpu",
    recipe: Path | None = None,
) -> None:
    path, out = find_state(state, out)
    check_device(device)
    model, now = load(path, device=device, **own_parts(recipe))
    check_values(whole_number("--steps", steps, 1), model.graph.num_nodes)
    ahead = model.forecast(now, steps)
    out.mkdir(parents=True, exist_ok=True)
    target = out / f"forecast-{now.steps:05}.csv"
    files.write_forecast(
        target, model.graph, times_ahead(now, steps), ahead.estimate.cpu().numpy(), ahead.std.cpu().numpy()
    )
    print(f"The forecast for {counted(steps, 'step')} after step {now.steps} is in {target}.")


def times_ahead(state: State, steps: int) -> np.ndarray | None:
    if state.time is None or state.clock is None or state.clock.interval is None:
        return None
    spans = (state.steps - state.clock.timed_step + np.arange(1, steps + 1)) * state.clock.interval
    if not isinstance(state.time, str):
        return state.time + spans
    return np.array(
        [(datetime.fromisoformat(state.time) + timedelta(seconds=span)).isoformat() for span in spans]
    )
