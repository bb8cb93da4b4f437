"""`dsp-torch forecast`: the steps ahead of a state file, which stays as it is."""

from pathlib import Path

import torch

from dsp_torch._checks import whole_number
from dsp_torch.cli.forms import find_state
from dsp_torch.cli.prepare import check_device, own_parts
from dsp_torch.cli.times import times_ahead
from dsp_torch.data.limits import check_values
from dsp_torch.data.wording import counted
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
