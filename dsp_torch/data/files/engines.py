"""What the readers that rely on an optional library share."""

from collections.abc import Iterator
from contextlib import contextmanager

BYTES_PER_CELL = 16


@contextmanager
def engine(kind: str, extra: str) -> Iterator[None]:
    """Turn a missing library or a damaged file into an error that says so."""
    try:
        yield
    except ImportError:
        raise ValueError(f'reading {kind} needs an extra: pip install "dsp-torch[{extra}]"') from None
    except MemoryError:
        raise
    except Exception as error:  # Each engine has its own errors for a damaged file.
        raise ValueError(f"cannot be read as {kind} ({error})") from None
