"""`dsp-torch undo`: take back the last `step` or `amend` commands."""

from dsp_torch._wording import counted
from dsp_torch.cli.printing import open_fleet, print_next, print_notes
from dsp_torch.cli.settings import Live
from dsp_torch.fleet.timeline import step_name


def undo(live: Live, steps: int = 1) -> None:
    status = open_fleet(live).undo(steps)
    print_notes(status)
    if status.steps:
        print(f"Took back {counted(status.steps, 'step')}, from {counted(steps, 'command')}.")
    else:
        print(f"Took back the amendments or late readings of the last {counted(steps, 'command')}.")
    print(f"Plans and forecasts made since step {status.state.steps} are out of date; make them again.")
    print(f"The state is at step {step_name(status.state)}. Next positions:")
    print_next(status, live)
