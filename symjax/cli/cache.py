"""JAX's persistent compilation cache, which spares a repeated command its compiling."""

import contextlib
import os
import sys
import tempfile
import warnings
from pathlib import Path

import jax

MAX_BYTES = 2**28


def default_folder() -> Path:
    """Return symjax's folder within the user's cache folder."""
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        base = Path(chosen)
    elif sys.platform == "win32":
        base = Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    else:
        base = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return base / "symjax"


def set_up_cache(wanted: bool) -> None:
    """Turn the cache on, if it is wanted and its folder can be written. Else turn it off."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    folder = _usable_folder() if wanted else None
    if folder is None:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    # A command compiles many small programs, which JAX by default would not keep.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A full disk or a broken entry costs a compilation, and nothing more.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _usable_folder() -> str | None:
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if "://" in chosen:
        return chosen
    try:
        folder = Path(chosen).expanduser() if chosen else default_folder()
        # Whoever can write here can run code as this user.
        folder.mkdir(0o777 if chosen else 0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # The second is for a user without a home folder.
        return None
    if not chosen:
        trim(folder, MAX_BYTES)
    return str(folder)


def trim(folder: Path, limit: int) -> None:
    """Delete the oldest compiled programs, until the rest take at most `limit` bytes."""
    with contextlib.suppress(OSError):  # Another command may be doing the same.
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > limit:
                path.unlink()
