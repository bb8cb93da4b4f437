"""`dsp-torch forecast`: the steps ahead of a state file, which stays as it is."""

from dsp_torch._checks import whole_number
from dsp_torch.cli.forms import check_state
from dsp_torch.cli.prepare import load_state
from dsp_torch.cli.settings import Live
from dsp_torch.cli.times import times_ahead
from dsp_torch.data.limits import check_values
from dsp_torch.data.wording import counted
from dsp_torch.report import files


def forecast(live: Live, steps: int = 1) -> None:
    check_state(live.state)
    model, now = load_state(live)
    check_values(whole_number("--steps", steps, 1), model.graph.num_nodes)
    ahead = model.forecast(now, steps)
    live.out.mkdir(parents=True, exist_ok=True)
    target = live.out / f"forecast-{now.steps:05}.csv"
    files.write_forecast(
        target, model.graph, times_ahead(now, steps), ahead.estimate.cpu().numpy(), ahead.std.cpu().numpy()
    )
    print(f"The forecast for {counted(steps, 'step')} after step {now.steps} is in {target}.")
