"""Reading a command's files before JAX is imported, so that a mistake in one is told at once."""

import argparse
from pathlib import Path

from symjax.cli.arrays import blaming, read_array, read_table, split_spec
from symjax.cli.groups import as_group
from symjax.cli.matrices import read_matrices
from symjax.formats.abaqus.cards import read_cards
from symjax.formats.abaqus.keywords import require_supported
from symjax.formats.detect import open_variables
from symjax.io.saved.mark import is_saved_file
from symjax.solids.mesh import Mesh

# Snapshots are read once more later, so only files up to so many bytes are tried here.
SMALL = 5_000_000


def read_ahead(options: argparse.Namespace) -> None:
    """Give the options their `matrices`, mesh as `body`, deck as `cards`, and load `table`."""
    given = vars(options)
    options.table = read_table(options) if "forcing" in given else None
    options.matrices = read_matrices(options) if given.get("stiffness") else None
    options.body = Mesh(options.mesh) if given.get("mesh") else None
    if given.get("deck"):
        options.cards = read_cards(path := Path(options.deck).expanduser())
        require_supported(path, options.cards)
    if options.body is not None:
        for text, _ in options.fixed + options.traction + options.point_load:
            options.body.nodes_of(as_group(text, options.body))
    if given.get("x0") not in (None, "zero") and not split_spec(options.x0)[0].endswith(".py"):
        read_array(options.x0, "--x0", options.decimal)
    for spec in given.get("snapshots", []):
        path = Path(split_spec(str(spec))[0]).expanduser()
        if not path.exists() or (
            path.is_file() and path.stat().st_size < SMALL and not is_saved_file(path)
        ):
            with blaming("--snapshots"), open_variables(path, options.decimal, options.skip_rows):
                pass
