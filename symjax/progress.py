"""Progress bars, on standard error."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

_open_bars: dict[int, Any] = {}
_numbers = itertools.count()


def progress_bar(description: str, total: int | None, show: bool | None = None) -> Any:
    """Return a tqdm bar. With `show=None` it appears on a terminal only."""
    from tqdm import tqdm

    return tqdm(
        desc=description, total=total, leave=False, disable=None if show is None else not show
    )


@contextlib.contextmanager
def numbered_bar(description: str, total: int) -> Iterator[int]:
    """Show a bar that compiled code can name by number, so that a new bar compiles nothing."""
    number = next(_numbers)
    _open_bars[number] = progress_bar(description, total, True)
    try:
        yield number
    finally:
        _open_bars.pop(number).close()


def advance_bar(number: Any, position: Any) -> None:
    if (bar := _open_bars.get(int(number))) is not None:
        bar.update(int(position) - bar.n)
