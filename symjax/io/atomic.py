"""Writing a file so that it appears whole or not at all."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from symjax.spelling import either


def check_target(path: Path, overwrite: bool) -> None:
    """Raise an `OSError` if `path` may not or cannot be written."""
    if path.exists() and not path.is_file():
        raise IsADirectoryError(f"{path} is a folder or a device. Give the name of a file.")
    if not overwrite and os.path.lexists(path):
        raise _exists(path)
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise FileNotFoundError(f"{path}: its folder does not exist. Create the folder first.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"{path}: its folder cannot be written to. Choose another folder.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only. Make it writable, or choose another name.")


@contextlib.contextmanager
def atomic_write(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a stream whose content takes the name `path` once the block ends without error."""
    check_target(path, overwrite)
    # Replacing a link itself would leave the file that it names out of date.
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "x+b") as stream:
            if overwrite:
                with contextlib.suppress(OSError):
                    temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if overwrite:
            os.replace(temporary, target)
        else:
            try:
                _claim(temporary, target)
            except FileExistsError:
                raise _exists(path) from None
        _sync_folder(target.parent)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _claim(temporary: Path, target: Path) -> None:
    """Give the file its name, unless another writer has taken that in the meantime."""
    try:
        os.link(temporary, target)
    except FileExistsError:
        raise
    except OSError:
        # Some file systems have no hard links. Reserving the name keeps rivals out there too.
        target.touch(exist_ok=False)
        os.replace(temporary, target)


def _sync_folder(folder: Path) -> None:
    # Windows and some network file systems cannot do this, and the file is whole without it.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _exists(path: Path) -> FileExistsError:
    overwrite = either("overwrite=True", "--overwrite")
    return FileExistsError(f"{path} exists. Choose another name, or pass {overwrite}.")
