"""The long tables of a deck: its nodes and its elements."""

from contextlib import suppress

import numpy as np

from symjax.formats.abaqus.cards import LARGEST_NUMBER, Card


def node_table(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and the coordinates."""
    table = np.zeros((len(card.lines), 4))
    with suppress(ValueError):
        if card.lines:
            given = np.loadtxt((x.text.rstrip(", ") for x in card.lines), delimiter=",", ndmin=2)
            if len(given) == len(table) and given.shape[1] <= 4 and np.isfinite(given).all():
                table[:, : given.shape[1]] = given
                if _are_numbers(table[:, 0]):
                    return table[:, 0].astype(int), table[:, 1:]
    # Line by line, for Fortran's exponents and empty cells, or to name a fault.
    lines = card.filled
    for row, line in zip(table, lines, strict=False):
        # Three further numbers are the normal of a shell.
        count = 6 if len(line.cells) == 7 else 3
        row[:] = card.whole(line.cells[0], line), *card.reals(line, count, 1)[:3]
    return table[: len(lines), 0].astype(int), table[: len(lines), 1:]


def element_table(card: Card, nodes: int) -> np.ndarray:
    """Return the number and the nodes of each element: as whole numbers, or else as text."""
    rows, pending = list[list[str]](), list[str]()
    for line in card.lines:
        pending += line.text.rstrip(", \t").split(",") if line.text.strip(", \t") else []
        if card.options["TYPE"] == "C3D8I" and len(pending) <= nodes + 4:
            # CalculiX may write the three nodes that carry its incompatible modes.
            del pending[nodes + 1 :]
        if len(pending) > nodes + 1:
            raise card.fault(
                f"of the type {card.options['TYPE']} has {nodes} nodes, but the entries up to this "
                "line do not fit that. Correct the type or the line.",
                line,
            )
        if len(pending) == nodes + 1:
            rows.append(pending)
            pending = []
    if pending:
        raise card.fault("stops within an element. Check that the file is whole.", card.lines[-1])
    with suppress(ValueError, OverflowError):
        table = np.array([list(map(int, row)) for row in rows], int).reshape(-1, nodes + 1)
        if _are_numbers(table):
            return table
    return np.array(rows)


def _are_numbers(values: np.ndarray) -> bool:
    return bool(((values % 1 == 0) & (values >= 0) & (values <= LARGEST_NUMBER)).all())
