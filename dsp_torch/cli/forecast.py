"""`dsp-torch forecast`: the steps ahead of a state file, which stays as it is."""

from pathlib import Path

from dsp_torch._wording import counted
from dsp_torch.cli.printing import open_fleet
from dsp_torch.cli.settings import Live


def forecast(live: Live, steps: int = 1, covariate_file: Path | None = None) -> None:
    ahead = open_fleet(live).forecast(steps, covariate_file)
    print(f"The forecast for {counted(steps, 'step')} after step {ahead.first_step - 1} is in {ahead.file}.")
