"""Coordinate systems, as a deck gives them by points."""

from typing import NamedTuple

import numpy as np

from symjax.formats.abaqus.cards import Card


class Placement(NamedTuple):
    """`x ↦ rotation @ x + shift`."""

    rotation: np.ndarray = np.eye(3)
    shift: np.ndarray = np.zeros(3)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return points @ self.rotation.T + self.shift


class LocalAxes(NamedTuple):
    """Rectangular axes, or cylindrical ones about the third of `axes` through a `centre`.

    Attributes:
        turn: A further rotation of the local axes.
    """

    card: Card
    axes: np.ndarray
    centre: np.ndarray | None
    turn: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the local axes at each point, in columns."""
        if self.centre is None:
            return np.broadcast_to(self.axes @ self.turn, (len(points), 3, 3))
        axial = np.broadcast_to(self.axes[:, 2], points.shape)
        around = np.cross(axial, points - self.centre)
        # On the axis itself, any radial direction will do.
        lengths = np.linalg.norm(around, axis=1, keepdims=True)
        on_axis = lengths <= 1e-12 * lengths.max(initial=0)
        around = np.where(on_axis, self.axes[:, 1], around / np.where(on_axis, 1, lengths))
        return np.stack([np.cross(around, axial), around, axial], axis=-1) @ self.turn


def of_instance(card: Card) -> Placement:
    """Return the translation of `*INSTANCE`, followed by its rotation."""
    shift = np.array(card.reals(card.lines[0], 3)) if card.lines else np.zeros(3)
    if len(card.lines) < 2:
        return Placement(np.eye(3), shift)
    a, b, (angle,) = np.split(card.reals(card.lines[1], 7), [3, 6])
    rotation = _about(_unit(card, b - a), angle)
    return Placement(rotation, rotation @ (shift - a) + a)


def of_system(card: Card) -> Placement:
    """Return that of the nodes after `*SYSTEM`."""
    if not card.lines:
        return Placement()
    origin, along = np.split(np.array(card.reals(card.lines[0], 6)), 2)
    if len(card.lines[0].cells) <= 3:
        return Placement(np.eye(3), origin)
    if len(card.lines) == 1:
        first = (along - origin) * [1, 1, 0]
        return Placement(_axes(card, first, np.cross([0, 0, 1], first)), origin)
    return Placement(_axes(card, along - origin, card.reals(card.lines[1], 3) - origin), origin)


def of_points(card: Card, cylindrical: bool, placement: Placement) -> LocalAxes:
    """Return that of `*TRANSFORM` or `*ORIENTATION`, in an instance with this placement."""
    (a, b, origin), turn = np.split(np.array(card.reals(card.line(), 9)), 3), np.eye(3)
    if len(card.lines) > 1:
        axis, angle = card.reals(card.lines[1], 2)
        if axis not in (0, 1, 2, 3):
            raise card.fault("turns about an axis that is not 1, 2 or 3. Correct it.")
        turn = _about(np.eye(3)[max(int(axis), 1) - 1], angle)
    if not cylindrical:
        return LocalAxes(card, placement.rotation @ _axes(card, a - origin, b - origin), None, turn)
    axes = np.roll(_axes(card, b - a, np.eye(3)[np.abs(b - a).argmin()]), -1, axis=1)
    return LocalAxes(card, placement.rotation @ axes, placement(a), turn)


def _axes(card: Card, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    first, third = _unit(card, first), _unit(card, np.cross(first, second))
    return np.column_stack([first, np.cross(third, first), third])


def _about(axis: np.ndarray, degrees: float) -> np.ndarray:
    """Return Rodrigues' rotation."""
    turn, angle = np.cross(np.eye(3), axis), np.radians(degrees)
    return np.eye(3) + np.sin(angle) * turn + (1 - np.cos(angle)) * turn @ turn


def _unit(card: Card, vector: np.ndarray) -> np.ndarray:
    if not (length := np.linalg.norm(vector)):
        raise card.fault("has points that coincide or lie on one line, so they give no axes.")
    return vector / length
