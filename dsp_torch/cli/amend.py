"""`dsp-torch amend`: close or reopen streets, and add, retire or replace vehicles."""

from typing import Any

from dsp_torch.cli.printing import open_fleet, print_next, print_notes
from dsp_torch.cli.settings import Live


def amend(live: Live, **changes: Any) -> None:
    status = open_fleet(live).amend(**changes)
    print_notes(status)
    print("Amended. Plans made before are out of date; make them again. Next positions:")
    print_next(status, live)
