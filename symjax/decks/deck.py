"""`read_deck`."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from symjax.analysis.vibration import modes
from symjax.decks.bodies import loaded_body
from symjax.decks.history import read_steps
from symjax.decks.model import DeckModel
from symjax.decks.steps import Step
from symjax.formats.abaqus.cards import Card, read_cards
from symjax.formats.abaqus.keywords import require_supported
from symjax.solids.building import completed
from symjax.solids.mesh import Mesh
from symjax.solids.solid import Solid

# Those of one free body.
RIGID_MODES = 6


def read_deck(path: str | os.PathLike[str]) -> "Deck":
    """Read an Abaqus or CalculiX input deck: its mesh, materials, supports, loads and steps.

    Requests for output are passed over. Nothing is solved until a step is asked to.

    Args:
        path: The `.inp` file. Those that it includes are found relative to it.

    Returns:
        A `Deck`, with its `system` and its `steps`.

    Raises:
        ValueError: If the deck is faulty, with the file and the line; or if it uses what is not
            supported, all of which the one message lists.

    Example:
        A unit mass on a spring of stiffness `4π²`:

        >>> cards = ["*NODE", "1, 0, 0, 0", "*ELEMENT, TYPE=SPRING1, ELSET=K", "1, 1"]
        >>> cards += ["*SPRING, ELSET=K", "1", "39.478", "*ELEMENT, TYPE=MASS, ELSET=M", "2, 1"]
        >>> cards += ["*MASS, ELSET=M", "1.0", "*BOUNDARY", "1, 2, 3"]
        >>> cards += ["*STEP", "*FREQUENCY", "1", "*END STEP"]
        >>> _ = Path("spring.inp").write_text(chr(10).join(cards))
        >>> print(sj.read_deck("spring.inp").steps[0].solve().frequencies.round(3))
        [1.]
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"read_deck takes the path of a deck, not a {type(path).__name__}.")
    return Deck(path := Path(path).expanduser(), read_cards(path))


class Deck:
    """The model and the steps of an input deck. See `read_deck`, which makes one.

    Attributes:
        steps: Those that compute something, in their order. Each has a `kind`, a `system`, a
            `scenario` if it is dynamic, and `solve()`.

    Example:
        >>> cards = ["*NODE", "1, 0, 0, 0", "*ELEMENT, TYPE=MASS, ELSET=M", "1, 1"]
        >>> cards += ["*MASS, ELSET=M", "1.0", "*STEP", "*FREQUENCY", "1", "*END STEP"]
        >>> _ = Path("mass.inp").write_text(chr(10).join(cards))
        >>> deck = sj.read_deck("mass.inp")
        >>> deck.system.n, [step.kind for step in deck.steps]
        (3, ['frequency'])
    """

    steps: list[Step]

    def __init__(self, path: Path, cards: list[Card]) -> None:
        require_supported(path, cards)
        self.path, self._model = path, DeckModel(path, cards)
        initial, self.steps = read_steps(self._model, cards)
        self._supports = (self.steps[0].loading if self.steps else initial).unloaded()

    def __repr__(self) -> str:
        nodes = len(self._model.mesh.points)
        return "\n  ".join([f"Deck {self.path.name} of {nodes} nodes", *map(repr, self.steps)])

    @property
    def mesh(self) -> Mesh:
        return self._model.mesh

    def frequencies(self, count: int) -> np.ndarray:
        """Return the rigid modes' zeros and `count` more: of the first frequency step, if any."""
        systems = (step.system for step in self.steps if step.kind == "frequency")
        system = next(systems, None) or self._solid(True, None, None, None)
        most, rigid = int(system.equations.free.sum()), 0
        while True:
            found = modes(system, min(count + rigid, most)).frequencies
            if (found != 0).sum() >= count or len(found) == most:
                return found[: (found == 0).sum() + count]
            rigid = int((found == 0).sum()) + RIGID_MODES

    @functools.cached_property
    def system(self) -> Solid:
        """The unloaded body on the supports of the first step. It is linear if all steps are."""
        return self._solid(all(step.linear for step in self.steps), None, None, None)

    def solid(self, *, fixed: Any = None, loads: Any = None, damping: Any = None) -> Solid:
        """Return `system` under large displacements, with more of what `symjax.solid` takes."""
        return self._solid(False, fixed, loads, damping)

    def _solid(self, linear: bool, fixed: Any, loads: Any, damping: Any) -> Solid:
        body = loaded_body(self._supports, linear)
        damping = self._model.damping if damping is None else damping
        return completed(body, fixed, loads, damping, massless=self._model.massless)
