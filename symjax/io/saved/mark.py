"""Telling a saved file from any other, which needs no JAX."""

from pathlib import Path

MANIFEST = "symjax.json"
# Where a zip file has the name of its first member.
FIRST_NAME = slice(30, 30 + len(MANIFEST))


def is_saved_file(path: Path) -> bool:
    """Return whether a file starts as those of `save` do."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        head = stream.read(FIRST_NAME.stop)
    return head.startswith(b"PK\x03\x04") and head[FIRST_NAME] == MANIFEST.encode()
