"""`dsp-torch rebuild`: check a state file against its journal, and restore one that is lost or old."""

import warnings

from dsp_torch.cli.printing import open_fleet, print_next
from dsp_torch.cli.settings import Live
from dsp_torch.fleet.timeline import step_name


def rebuild(live: Live) -> None:
    status = open_fleet(live).rebuild()
    for sentence in status.notes:
        warnings.warn(sentence, stacklevel=1)
    print(f"The state is at step {step_name(status.state)}. Next positions:")
    print_next(status, live)
