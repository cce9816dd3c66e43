"""Objects from a user's Python files, named as `model.py:name`."""

import contextlib
import importlib
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from symjax.cli.arrays import split_spec
from symjax.examples.example import Example
from symjax.systems.system import System


class Scripts:
    """Runs each file once, however many options name it."""

    def __init__(self) -> None:
        self._namespaces: dict[str, dict[str, Any]] = {}

    def system(self, spec: str) -> tuple[System, Example | None]:
        """Return the system that `spec` names, and the example that holds it if there is one."""
        found = self.value(spec)
        if isinstance(found, Example):
            return found.system, found
        if not isinstance(found, System):
            raise TypeError(
                f"{spec} gives a {type(found).__name__}. Name a system such as "
                "HamiltonianSystem(H, n), an Example, or a function that returns one."
            )
        return found, None

    def value(self, spec: str) -> Any:
        """Return the object that `spec` names or, if that is a function, its result."""
        place, name = split_spec(spec)
        if place not in self._namespaces:
            self._namespaces[place] = _namespace(place)
        namespace = self._namespaces[place]
        if name not in namespace:
            systems = [key for key, x in namespace.items() if isinstance(x, System | Example)]
            raise ValueError(
                f"{place} defines no {name!r}. " * bool(name)
                + f"Say which object to use, as in {place}:{[*systems, 'name'][0]}."
            )
        if not callable(namespace[name]):
            return namespace[name]
        hint = " It is called without arguments, and must return a system or a state."
        with _blaming(place, hint):
            return namespace[name]()


def _namespace(place: str) -> dict[str, Any]:
    path = Path(place).expanduser()
    is_script = path.suffix == ".py"
    if is_script and not path.is_file():
        raise FileNotFoundError(f"{place}: there is no such file. Check the name and the folder.")
    if not is_script and (path.is_file() or not place.replace(".", "_").isidentifier()):
        raise ValueError(
            f"{place} is not a Python file or module. Write model.py:name; the matrices of a "
            "structure go to `symjax reduce` as --stiffness and --mass."
        )
    # As when Python runs it, the file may import its neighbours, and has no arguments.
    folder = str(path.resolve().parent if is_script else Path.cwd())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    arguments, sys.argv = sys.argv, [place]
    try:
        with _blaming(place):
            if is_script:
                return runpy.run_path(str(path), run_name="symjax_model")
            return vars(importlib.import_module(place))
    finally:
        sys.argv = arguments


@contextlib.contextmanager
def _blaming(place: str, hint: str = "") -> Iterator[None]:
    """Report an error in the user's code by its line, in place of a traceback."""
    try:
        yield
    except (Exception, SystemExit) as error:
        causes = [error, *([error.__cause__] if error.__cause__ else [])]
        lines = [
            frame.lineno
            for cause in causes
            for frame in traceback.extract_tb(cause.__traceback__)
            if Path(frame.filename) == Path(place).expanduser()
        ]
        where = f"{place}, line {lines[-1]}" if lines else place
        message = " ".join([str(error), *getattr(error, "__notes__", ())])
        if isinstance(error, SystemExit):
            message = 'it exits. Put what it does as a program under `if __name__ == "__main__":`.'
        elif hint and not lines and isinstance(error, TypeError):
            message += "." + hint
        raise ValueError(f"{where}: {type(error).__name__}: {message}") from error
