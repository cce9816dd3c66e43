"""Putting the equations, supports and loads that are in force on the body of a deck."""

from collections import defaultdict

import numpy as np

from symjax.decks.loading import Distributed, LoadEntry, Loading
from symjax.formats.abaqus.cards import Card
from symjax.solids.body import Body
from symjax.solids.loads import Spin
from symjax.solids.pressure import add_pressure


def loaded_body(loading: Loading, linear: bool, inputs: np.ndarray | None = None) -> Body:
    """Return the body, with one input for each of `loading.inputs`.

    Args:
        inputs: The value of each input in a static step. A centrifugal load needs it, since under
            large displacements that is no input but a term of the energy.
    """
    body, channels = loading.model.body(linear), {x: i for i, x in enumerate(loading.inputs)}
    body.inputs, applier = len(channels), _Applier(loading, body)
    for card, terms in loading.equations:
        rows = [applier.row(card, node, dof, x != 0, x) for node, dof, x in terms]
        unknowns, coefficients = map(np.concatenate, zip(*rows, strict=True))
        body.constrain(unknowns[None], coefficients)

    def by_channel(entries: tuple[LoadEntry, ...]) -> list[tuple[int, LoadEntry]]:
        return [(channels[x.amplitude, x.imaginary], x) for x in entries if x.value]

    for (node, dof), entries in loading.entries["BOUNDARY"].items():
        applier.support(entries[0].card, node, dof, by_channel(entries))
    for (node, dof), entries in loading.entries["CLOAD"].items():
        for channel, entry in by_channel(entries):
            applier.force(channel, node, dof, entry)
    pressures = defaultdict(list)
    for place, entries in (*loading.entries["DLOAD"].items(), *loading.entries["DSLOAD"].items()):
        for channel, entry in by_channel(entries):
            if isinstance(place, Distributed):
                applier.distributed(
                    channel, place, entry, None if inputs is None else inputs[channel]
                )
            else:
                pressures[channel].append((*place, entry.value))
    for channel, listed in pressures.items():
        faces, values = np.hsplit(np.array(listed), [2])
        numbers = body.mesh.faces.find(loading.model.geometry.corners(faces.astype(int)))
        add_pressure(body, channel, numbers, values[:, 0])
    return body


class _Applier:
    def __init__(self, loading: Loading, body: Body) -> None:
        self.model, self.body = loading.model, body
        self.supported = loading.entries["BOUNDARY"]

    def row(
        self, card: Card, node: int, dof: int, needed: bool, factor: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the unknowns and the shares of a degree of freedom, the largest first.

        One that the node lacks has none, unless it is `needed`.
        """
        body, direction = self.body, self.model.local_axes.get(node, np.eye(3))[:, (dof - 1) % 3]
        unknowns = body.unknowns(node) if dof <= 3 else body.angles_of(node)
        shares = direction[: len(unknowns)] if dof <= 3 else direction[3 - len(unknowns) :]
        order = np.argsort(-np.abs(shares), kind="stable")[
            : np.count_nonzero(np.abs(shares) > 1e-12)
        ]
        if needed and not len(order):
            raise card.fault(
                f"acts on the degree of freedom {dof} of node {body.mesh.numbers[node]}, which has "
                "none such. Only the reference node of a rigid body turns."
            )
        if card.keyword == "EQUATION":
            body.mesh.attach(np.array([node]))
        return unknowns[order], factor * shares[order]

    def support(self, card: Card, node: int, dof: int, moves: list[tuple[int, LoadEntry]]) -> None:
        body, (unknowns, shares) = self.body, self.row(card, node, dof, bool(moves))
        if len(unknowns) == 1:
            body.hold(unknowns)
            for channel, entry in moves:
                body.move(channel, unknowns, entry.value / shares)
        elif len(unknowns):
            for channel, entry in moves:
                driven, gain = body.driven(channel, abs(entry.value))
                unknowns, shares = np.r_[unknowns, driven], np.r_[shares, -entry.value / gain]
            body.constrain(unknowns[None], shares)

    def force(self, channel: int, node: int, dof: int, entry: LoadEntry) -> None:
        if not self.body.mesh.used[node]:
            raise entry.card.fault(
                f"acts on node {self.body.mesh.numbers[node]}, which is in no element or "
                "constraint. Remove it from the load."
            )
        self.body.add_force(channel, *self.row(entry.card, node, dof, True, entry.value))

    def distributed(
        self, channel: int, load: Distributed, entry: LoadEntry, factor: float | None
    ) -> None:
        body, model = self.body, self.model
        if model.massless is not None:
            raise entry.card.fault(f"has {load.label}, but a material has no *DENSITY. Add that.")
        mass, direction = model.mass_of(body, load.rows), np.array(load.numbers[-3:])
        if load.label == "GRAV":
            vector = entry.value * direction
            forces = mass @ np.tile(body.vector(vector, "Gravity"), len(body.mesh.points))
        else:
            if not body.linear and factor is None and entry.amplitude is not None:
                raise entry.card.fault("changes the speed of CENTRIF in time. Keep that constant.")
            square = entry.value * (1 if body.linear or factor is None else factor)
            term = Spin(load.numbers[:3], direction, square**0.5).centrifugal(
                mass, body.mesh.points
            )
            if not body.linear:
                return body.add_term(term, elastic=False)
            forces = term.force
        body.add_force(channel, np.arange(len(forces)), forces)
