"""Progress bars, on standard error."""

import contextlib
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

# Unasked, a search writes its lines to a file once it has taken this many seconds.
PATIENCE = 20

_open_bars: dict[int, Any] = {}
_numbers = itertools.count()


def progress_bar(description: str, total: int | None, show: bool | None = None) -> Any:
    """Return a tqdm bar. With `show=None` it appears on a terminal only."""
    from tqdm import tqdm

    return tqdm(
        desc=description, total=total, leave=False, disable=None if show is None else not show
    )


class SearchLog:
    """Shows the trials of a search, as a bar on a terminal and elsewhere as lines.

    If it is interrupted, the `KeyboardInterrupt` gets the `best` result so far, and its `error`.
    """

    def __init__(self, description: str, show: bool | None) -> None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self.description, self.start = description, time.monotonic()
        self.bar = progress_bar(description, None, terminal and show is not False)
        self.silence = math.inf if terminal else {True: 0, None: PATIENCE}.get(show, math.inf)
        self.best: Callable[[], Any] | None = None
        self.error = math.inf

    def tried(self, what: str, error: float, result: Callable[[], Any] | None = None) -> None:
        """Report a trial, with what would give its `result`."""
        if result is not None and error < self.error:
            self.best, self.error = result, error
        text = f"{what}: error {error:.2g}" if error == error else what
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update()
        if (seconds := time.monotonic() - self.start) >= self.silence and sys.stderr is not None:
            print(f"{self.description}, {seconds:.0f} s: {text}", file=sys.stderr, flush=True)

    def __enter__(self) -> "SearchLog":
        return self

    def __exit__(self, kind: Any, interrupt: Any, traceback: Any) -> None:
        self.bar.close()
        if isinstance(interrupt, KeyboardInterrupt) and self.best is not None:
            vars(interrupt).update(best=self.best(), error=self.error)
            interrupt.add_note(
                f"The best model so far, with an error of {self.error:.2g}, is this exception's "
                "`best`; at a prompt, sys.last_value.best."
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
