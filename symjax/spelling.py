"""How a message names an argument: as Python writes it, or as a flag of the command line."""

import contextlib
import contextvars
import shlex
from collections.abc import Callable, Iterator

# `None` in Python. On the command line, the arguments that have no flag of their own name.
_exceptions: contextvars.ContextVar[dict[str, Callable[[str], str]] | None]
_exceptions = contextvars.ContextVar("exceptions", default=None)


@contextlib.contextmanager
def on_command_line(**exceptions: Callable[[str], str]) -> Iterator[None]:
    """Spell arguments as flags. Each of the `exceptions` spells one, given its value as text."""
    token = _exceptions.set(exceptions)
    try:
        yield
    finally:
        _exceptions.reset(token)


def either(python: str, command_line: str = "") -> str:
    """Return the text that suits the caller."""
    return python if _exceptions.get() is None else command_line


def argument(name: str, value: str | float | None = None) -> str:
    """Return `name=value` or `--name value`. Without a value, return `name=` or `--name`."""
    text = "" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)
    if (exceptions := _exceptions.get()) is None:
        return f"{name}={text!r}" if isinstance(value, str) else f"{name}={text}"
    text = "none" if value is False else text and shlex.quote(text)
    if name in exceptions:
        return exceptions[name](text)
    return f"--{name.replace('_', '-')} {text}".rstrip()
