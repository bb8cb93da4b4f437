"""Keeps small problems on one thread.

Threads gain little on small matrices, and on a busy machine each operation waits for the slowest of them
to be given a core, which makes it many times slower.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch and the BLAS of NumPy and SciPy, and then restore their settings. Also a decorator."""
    pools = [(torch.get_num_threads, torch.set_num_threads)]
    pools += [(pool.get_num_threads, pool.set_num_threads) for pool in _blas(len(sys.modules))]
    with ExitStack() as stack:
        for current, change in pools:
            # A count of 1 is never restored, so calls that overlap in any order leave the user's count.
            if (count := current() or 1) > 1:
                stack.callback(change, count)
                change(1)
        yield


@lru_cache(1)
def _blas(modules: int) -> list[Any]:
    """The loaded BLAS libraries. The number of `modules` keys the cache, as an import may load another."""
    return ThreadpoolController().select(user_api="blas").lib_controllers
