"""A deck's system and run, as `symjax reduce` takes them."""

import argparse
from pathlib import Path

from symjax.cli.parts import loads_of, supports_of
from symjax.cli.settings import Defaults
from symjax.decks.deck import Deck
from symjax.decks.steps import Step
from symjax.solids.solid import Solid


def from_deck(options: argparse.Namespace) -> tuple[Solid, Defaults]:
    """Return the body under a step's loads or under those of the options, and the step's run."""
    deck = Deck(Path(options.deck).expanduser(), options.cards)
    if loads := loads_of(options, deck.mesh):
        fixed = supports_of(options, deck.mesh)
        return deck.solid(fixed=fixed, loads=loads, damping=options.rayleigh), {}
    step = _chosen(deck, options.step)
    if (run := step.scenario) is None:
        return step.system, {}
    defaults = {name: getattr(run, name) for name in ("x0", "dt", "t_end", "forcing", "integrator")}
    if options.dt is None and options.t_end is None:
        defaults["save_every"] = run.save_every
    return step.system, defaults


def _chosen(deck: Deck, name: str | None) -> Step:
    listed = "; ".join(map(repr, deck.steps)) or "it has none"
    if name is not None:
        for number, step in enumerate(deck.steps, 1):
            if name.replace(" ", "").upper() in (step.name, str(number)):
                if step.kind == "frequency":
                    raise ValueError(f"--step {name} has no load. Choose another: {listed}.")
                return step
        raise ValueError(f"--step {name} is none of the deck's steps: {listed}.")
    if len(dynamic := [step for step in deck.steps if step.kind == "dynamic"]) == 1:
        return dynamic[0]
    if dynamic:
        raise ValueError(f"The deck has several dynamic steps. Choose one with --step: {listed}.")
    raise ValueError(
        "The deck has no dynamic step, so nothing says how it moves. Give a load, such as "
        f"--body-acceleration X,Y,Z; or drive the loads of another step, with --step: {listed}."
    )
