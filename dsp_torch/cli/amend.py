"""`dsp-torch amend`: close or reopen streets, and add, retire or replace vehicles."""

from typing import Any

from dsp_torch._wording import printable
from dsp_torch.cli.printing import open_fleet, print_next, print_notes
from dsp_torch.cli.settings import Live

_DONE = {
    "close": "Closed the street between {} and {}.",
    "reopen": "Reopened the street between {} and {}.",
    "add": "Added {} at {}.",
    "retire": "Retired {}.",
    "replace": "Replaced {} with {}.",
}


def amend(live: Live, **changes: Any) -> None:
    status = open_fleet(live).amend(**changes)
    print_notes(status)
    for kind, given in changes.items():
        for each in given or ():
            print(printable(_DONE[kind].format(*(each if isinstance(each, list) else [each]))))
    print("Plans made before are out of date; make them again. Next positions:")
    print_next(status, live)
