"""A progress bar for work that is usually quick."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")


def if_slow(items: Iterable[T], label: str) -> Iterable[T]:
    """Iterate, with a bar once that has taken two seconds, and only on a terminal."""
    return tqdm(items, label, delay=2, disable=None, leave=False)
