"""What `symjax info` says of a deck, whether or not all of it is supported."""

import collections
import contextlib
from pathlib import Path
from typing import Any

from symjax.cli.console import Outcome, table
from symjax.formats.abaqus import keywords
from symjax.formats.abaqus.cards import Card, DeckError
from symjax.formats.abaqus.geometry import Geometry
from symjax.precision import prefer_float64

# A card with one of these keywords says more than a mesh does.
OF_MODELS = {"MATERIAL", "STEP", "SOLIDSECTION", *keywords.JOINING, *keywords.OF_BODY}


def is_model(cards: list[Card]) -> bool:
    return any(card.keyword in OF_MODELS for card in cards)


def describe_deck(path: Path, cards: list[Card], count: int | None) -> tuple[Outcome, Any]:
    """Also return the deck's mesh, if it can be read. `count` frequencies are found on request."""
    facts: dict[str, Any] = {"parts": [], "materials": _materials(cards), "steps": _steps(cards)}
    unsupported, deck, frequencies = list(keywords.unsupported(cards).listed), None, None
    with contextlib.suppress(*[DeckError] * bool(unsupported)):
        facts["parts"] = _parts(Geometry(cards))
    if count is not None or not unsupported:
        prefer_float64()
        from symjax.decks.deck import Deck

        try:
            deck = Deck(path, cards)
        except DeckError as error:
            if count is not None:
                raise
            unsupported = [str(error)]
    if deck is not None:
        facts["steps"] = [
            {"name": x.name, "kind": x.kind, "summary": x.summary} for x in deck.steps
        ]
        frequencies = None if count is None else deck.frequencies(count)
    rows = [
        *_rows("parts", [_part_text(part) for part in facts["parts"]]),
        *_rows("materials", [f"{name}: {', '.join(x)}" for name, x in facts["materials"].items()]),
        *_rows("steps", [f"{step['name']}: {step['summary']}" for step in facts["steps"]]),
        *_rows("unsupported", unsupported),
    ]
    data: dict[str, Any] = {"kind": "mesh", "deck": facts | {"unsupported": unsupported}}
    if frequencies is not None:
        rigid, elastic = int((frequencies == 0).sum()), frequencies[frequencies != 0]
        rows += [("rigid modes", rigid), ("frequencies", ", ".join(f"{x:.7g}" for x in elastic))]
        data |= {"rigid_modes": rigid, "frequencies": elastic.tolist()}
    return Outcome(table(rows), data), deck and deck.mesh


def _parts(geometry: Geometry) -> list[dict[str, Any]]:
    parts = []
    for scope in geometry.scopes:
        counts = collections.Counter[str]()
        for block, rows, _ in geometry.by_block(scope.elements.rows):
            counts[block.type.name] += len(rows)
        if counts or len(scope.nodes.rows):
            offset = geometry.spans.get(scope.name, (0, 0, 0))[2]
            own = {"nodes": len(scope.nodes.rows), "elements": dict(counts), "node_offset": offset}
            parts.append({"instance": scope.name, "part": scope.part, **own})
    return parts


def _part_text(part: dict[str, Any]) -> str:
    name = f"{part['instance']} of {part['part']}: " if part["instance"] else ""
    elements = "".join(f", {count} {kind}" for kind, count in part["elements"].items())
    offset = f"; its node numbers are raised by {part['node_offset']}" * bool(part["node_offset"])
    return f"{name}{part['nodes']} nodes{elements}{offset}"


def _materials(cards: list[Card]) -> dict[str, list[str]]:
    """Return the keywords that follow each `*MATERIAL`, up to the next that is no property."""
    found, current = dict[str, list[str]](), None
    for card in cards:
        if card.keyword == "MATERIAL":
            current = found.setdefault(card.required("NAME"), [])
        elif current is not None and card.keyword in keywords.PROPERTIES:
            current.append(card.name.lstrip("* ").lower())
    return found


def _steps(cards: list[Card]) -> list[dict[str, Any]]:
    """Return each by its first keyword, for a deck whose steps cannot be built."""
    pairs = [pair for pair in zip(cards, cards[1:], strict=False) if pair[0].keyword == "STEP"]
    return [
        {"name": head.options.get("NAME", str(number)), "kind": None, "summary": first.name}
        for number, (head, first) in enumerate(pairs, 1)
    ]


def _rows(title: str, lines: list[str]) -> list[tuple[str, Any]]:
    return [("" if i else title, line) for i, line in enumerate(lines or ["none"])]
