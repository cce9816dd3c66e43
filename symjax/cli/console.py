"""What a command prints, and how it ends."""

import contextlib
import dataclasses
import enum
import json
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from symjax.errors import SymjaxWarning

STDOUT, STDERR = 1, 2


class Exit(enum.IntEnum):
    OK = 0
    FAULT = 1
    BAD_INPUT = 2
    RUN_FAILED = 3
    INACCURATE = 4
    MISPLACED = 5
    INTERRUPTED = 130


@dataclasses.dataclass
class Outcome:
    """The result of a command, as `text` for people and as `data` for programs."""

    text: str = ""
    data: dict[str, Any] = dataclasses.field(default_factory=dict)
    code: Exit = Exit.OK
    error: str | None = None

    def fail(self, code: Exit, error: str) -> None:
        """Record a failure that leaves a result. The highest code stands."""
        self.code = max(self.code, code)
        self.error = error if self.error is None else f"{self.error}\n{error}"


def stage(description: str) -> None:
    """Say what is being done, on a terminal only."""
    if sys.stderr.isatty():
        print(f"{description} ...", file=sys.stderr, flush=True)


def table(rows: Iterable[tuple[str, Any]]) -> str:
    """Align the rows that have a value."""
    rows = [(name, value) for name, value in rows if value is not None]
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:<{width}}  {value}" for name, value in rows)


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Print each warning once, as one line of the command's own, and list them."""
    seen: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (text := str(message)) not in seen:
            seen.append(text)
            print(f"symjax: warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", SymjaxWarning)
        warnings.showwarning = show
        yield seen


@contextlib.contextmanager
def diverting_stdout() -> Iterator[None]:
    """Send to standard error what a user's model, or a program that it starts, may print."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            kept = os.dup(STDOUT)
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, STDOUT)
            os.dup2(STDERR, STDOUT)
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield


def deliver(outcome: Outcome, warned: list[str], as_json: bool) -> int:
    """Print an outcome, and return its exit code."""
    error, text = outcome.error, outcome.text
    if as_json:
        ending = {"exit_code": int(outcome.code), "error": error, "warnings": warned}
        text = json.dumps(_finite(outcome.data | ending), indent=2)
    if text:
        encoding = sys.stdout.encoding or "utf-8"
        try:
            print(text.encode(encoding, "replace").decode(encoding), flush=True)
        except BrokenPipeError:
            # The reader has gone, as `head` does, and Python would complain again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if error:
        print(f"symjax: error: {error}", file=sys.stderr)
    return int(outcome.code)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
