"""Progress bars, on standard error."""

from typing import Any


def progress_bar(description: str, total: int | None, show: bool | None = None) -> Any:
    """Return a tqdm bar. With `show=None` it appears on a terminal only."""
    from tqdm import tqdm

    return tqdm(
        desc=description, total=total, leave=False, disable=None if show is None else not show
    )
