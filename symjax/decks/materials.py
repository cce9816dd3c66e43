"""The materials of a deck."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symjax.formats.abaqus.cards import Card, DeckError
from symjax.solids.materials import Anisotropic, Material, Orthotropic, StVenantKirchhoff
from symjax.solids.rubber import Rivlin
from symjax.systems.mechanical import Rayleigh

PROPERTIES = ("ELASTIC", "HYPERELASTIC", "DENSITY", "DAMPING")
# Voigt's place for each of Abaqus's 11, 22, 33, 12, 13 and 23.
VOIGT = np.array([0, 1, 2, 5, 4, 3])

# Gives the one temperature of the model. It is asked only by a table that depends on that.
Temperature = Callable[[Card], float]


class Definition(NamedTuple):
    """A `*MATERIAL`, with the cards that follow it by their keywords."""

    card: Card
    properties: dict[str, Card]

    @property
    def hyperelastic(self) -> bool:
        return "HYPERELASTIC" in self.properties

    def density(self, temperature: Temperature) -> float:
        """Return zero if there is none."""
        card = self.properties.get("DENSITY")
        return 0.0 if card is None else constants(card, 1, temperature)[0]

    def material(self, temperature: Temperature, density: float) -> Material:
        laws = [self.properties[x] for x in PROPERTIES[:2] if x in self.properties]
        if len(laws) != 1:
            raise self.card.fault("needs either *ELASTIC or *HYPERELASTIC.")
        try:
            return (_rubber if self.hyperelastic else _elastic)(laws[0], temperature, density)
        except DeckError:
            raise
        except (ValueError, np.linalg.LinAlgError) as error:
            raise laws[0].fault(f"gives no stable material: {error}") from error


def definitions(cards: list[Card]) -> dict[str, Definition]:
    found, current = dict[str, Definition](), None
    for card in cards:
        if card.keyword == "MATERIAL":
            current = Definition(card, {})
            if found.setdefault(card.required("NAME"), current) is not current:
                raise card.fault("repeats the name of an earlier material. Rename one.")
        elif card.keyword in PROPERTIES and current is not None:
            if current.properties.setdefault(card.keyword, card) is not card:
                raise card.fault("stands twice in one material. Remove one.")
        elif card.keyword in PROPERTIES[:3]:
            raise card.fault("stands before any *MATERIAL.")
    return found


def rayleigh(card: Card) -> Rayleigh:
    alpha, beta = (card.real(card.options.get(x, "")) for x in ("ALPHA", "BETA"))
    if min(alpha, beta) < 0:
        raise card.fault("has a negative coefficient, which would feed energy in.")
    return Rayleigh(alpha, beta)


def constants(card: Card, count: int, temperature: Temperature) -> list[float]:
    """Read a table of `count` numbers and a temperature, in lines of eight."""
    length = count // 8 + 1
    lines = [line for line in card.lines if line.cells] or [card.line(len(card.lines))]
    rows = []
    for start in range(0, len(lines), length):
        values = [x for line in lines[start : start + length] for x in card.reals(line, 8)]
        if len(values) < count or any(values[count + 1 :]):
            raise card.fault(f"takes {count} numbers and a temperature here.", lines[start])
        rows.append([*values, 0.0][: count + 1])
    table = np.array(rows)
    if len(table) == 1:
        return table[0, :-1].tolist()
    if not (np.diff(table[:, -1]) > 0).all():
        raise card.fault("has several lines, whose temperatures do not rise. Keep one.")
    return [float(np.interp(temperature(card), table[:, -1], x)) for x in table.T[:-1]]


def _elastic(card: Card, temperature: Temperature, density: float) -> Material:
    kind = card.options.get("TYPE", "ISO")
    if kind.startswith("ISO"):
        young, poisson = constants(card, 2, temperature)
        return StVenantKirchhoff(young, poisson, density)
    if kind.startswith("ENGINEERING"):
        values = constants(card, 9, temperature)
        return Orthotropic(values[:3], values[3:6], values[6:], density)
    columns, rows = np.tril_indices(6)
    if kind.startswith("ORTHO"):
        kept = (columns < 3) | (rows == columns)
        rows, columns = rows[kept], columns[kept]
    moduli, places = np.zeros((6, 6)), (VOIGT[rows], VOIGT[columns])
    moduli[places] = moduli[places[::-1]] = constants(card, len(rows), temperature)
    return Anisotropic(moduli, density)


def _rubber(card: Card, temperature: Temperature, density: float) -> Material:
    options = card.options
    order = 3 if "YEOH" in options else int(options.get("N", 1))
    powers = [(total - j, j) for total in range(1, order + 1) for j in range(total + 1)]
    if {"NEOHOOKE", "YEOH", "REDUCEDPOLYNOMIAL"} & set(options):
        powers = [(i, j) for i, j in powers if not j]
    values = constants(card, len(powers) + order, temperature)
    if not (compliances := values[len(powers) :])[0] > 0:
        raise card.fault(
            "is incompressible, which needs hybrid elements. Give D1 a value, such as 0.1 over the "
            "shear modulus."
        )
    volumetric = tuple(1 / x if x else 0.0 for x in compliances)
    return Rivlin(dict(zip(powers, values, strict=False)), volumetric, density)
