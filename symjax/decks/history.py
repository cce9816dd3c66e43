"""Reading the steps of a deck, each with what the steps before leave to it."""

import dataclasses

from symjax.decks import loading
from symjax.decks.amplitudes import read_amplitude
from symjax.decks.dynamic import DynamicStep
from symjax.decks.harmonic import HarmonicStep
from symjax.decks.loading import Loading
from symjax.decks.materials import rayleigh
from symjax.decks.modal import FrequencyStep, ModalDynamicStep
from symjax.decks.model import DeckModel
from symjax.decks.steps import Setting, StaticStep, Step
from symjax.errors import warn
from symjax.formats.abaqus import keywords
from symjax.formats.abaqus.cards import Card

PROCEDURES: dict[str, type[Step]] = {
    "STATIC": StaticStep,
    "FREQUENCY": FrequencyStep,
    "DYNAMIC": DynamicStep,
    "MODALDYNAMIC": ModalDynamicStep,
    "STEADYSTATEDYNAMICS": HarmonicStep,
}
IN_STEPS = {*PROCEDURES, *loading.KEYWORDS, *keywords.IGNORED, *keywords.MESH}
IN_STEPS |= {"AMPLITUDE", "MODALDAMPING", "RESTART"}


def step_cards(cards: list[Card]) -> list[list[Card]]:
    """Return the cards of each step, from `*STEP` up to before `*END STEP`."""
    steps, current = list[list[Card]](), None
    for card in cards:
        if card.keyword == "STEP" and current is None:
            steps.append(current := [card])
        elif card.keyword == "ENDSTEP":
            current = None
        elif current is not None:
            if card.keyword == "STEP":
                break
            current.append(card)
        elif card.keyword in {*PROCEDURES, "CLOAD", "DLOAD", "DSLOAD", "MODALDAMPING"}:
            raise card.fault("stands outside a step. Put it between *STEP and *END STEP.")
    if current is not None and len(current) > 1:
        raise current[0].fault("has no *END STEP. Check that the file is whole.")
    if current is not None:
        warn(f"{steps.pop()[0].head}: the deck ends with an empty *STEP. Check that it is whole.")
    return steps


def procedure_of(cards: list[Card]) -> Card | None:
    """Return the last one, as CalculiX does; `None` for a step that computes nothing."""
    if any(x.keyword in keywords.WITHOUT_RESULT for x in cards):
        return None
    if not (procedures := [x for x in cards if x.keyword in PROCEDURES]):
        raise cards[0].fault("has no procedure, such as *STATIC or *FREQUENCY.")
    return None if procedures[-1].options.get("SOLVER") == "MATRIXSTORAGE" else procedures[-1]


def read_steps(model: DeckModel, cards: list[Card]) -> tuple[Loading, list[Step]]:
    """Also return what is in force before the first."""
    amplitudes = [read_amplitude(card) for card in cards if card.keyword == "AMPLITUDE"]
    initial = Loading(model, {x.name: x for x in amplitudes}).changed(model.of(*loading.KEYWORDS))
    carried = Setting(model, initial, model.hyperelastic, rayleigh=model.damping)
    steps: list[Step] = []
    for head, *own in step_cards(cards):
        for card in own:
            if card.keyword not in IN_STEPS and (model.abaqus or card.keyword != "DAMPING"):
                raise card.fault("stands in a step, where it is not supported. Move it before.")
        if (procedure := procedure_of([head, *own])) is not None:
            step = _step(carried, head, procedure, own, len(steps) + 1)
            carried = _after(carried, step)
            steps.append(step)
    return initial, steps


def _step(carried: Setting, head: Card, procedure: Card, cards: list[Card], number: int) -> Step:
    """Return one step, from its cards and the setting that earlier steps left."""
    model, kind = carried.model, PROCEDURES[procedure.keyword]
    # In Abaqus, every step but a "general" one is a linear perturbation.
    general = kind in (StaticStep, DynamicStep)
    perturbation = "PERTURBATION" in head.options or (model.abaqus and not general)
    nonlinear = carried.nonlinear
    if "NLGEOM" in head.options and general and not perturbation:
        nonlinear = head.flag("NLGEOM") or model.hyperelastic
    if kind is DynamicStep and perturbation:
        raise head.fault("must not be a perturbation for *DYNAMIC.")
    if kind.kind == "dynamic" and head.options.get("AMPLITUDE") == "RAMP":
        raise head.fault("ramps the loads of a dynamic step. Give them an *AMPLITUDE instead.")
    before = carried.loading.unloaded() if perturbation else carried.loading
    # In Abaqus, a modal or harmonic step starts from the state of the frequency step.
    if model.abaqus and kind is not FrequencyStep and not general and carried.modes is not None:
        before = carried.modes.setting.loading.unloaded()
    damping = [card for card in cards if card.keyword == "MODALDAMPING"]
    rayleighs = [rayleigh(card) for card in cards if card.keyword == "DAMPING"]
    root = model.geometry.root
    setting = dataclasses.replace(
        carried,
        loading=before.changed([(root, x) for x in cards if x.keyword in loading.KEYWORDS]),
        nonlinear=nonlinear,
        perturbation=perturbation,
        cards=tuple(cards),
        # CalculiX carries modal damping over from earlier steps, and Abaqus does not.
        damping=damping[-1] if damping else None if model.abaqus else carried.damping,
        rayleigh=rayleighs[-1] if rayleighs else carried.rayleigh,
    )
    return kind(setting, procedure, head.options.get("NAME", f"{number}"))


def _after(before: Setting, step: Step) -> Setting:
    """Return what a step leaves to the next."""
    setting, abaqus = step.setting, before.model.abaqus
    left = setting.loading.frozen(step.period, setting.elapsed)
    if setting.perturbation:
        left = before.loading if abaqus else left.unloaded()
    after = dataclasses.replace(setting, loading=left, perturbation=False)
    if isinstance(step, FrequencyStep):
        # CalculiX starts from rest after its modes.
        return dataclasses.replace(after, modes=step, state=before.state if abaqus else None)
    if isinstance(step, HarmonicStep) or (
        setting.perturbation and not isinstance(step, ModalDynamicStep)
    ):
        return after
    if abaqus and isinstance(step, ModalDynamicStep):
        return dataclasses.replace(after, modal_state=step)
    preload = step if isinstance(step, StaticStep) else None if abaqus else setting.preload
    elapsed = setting.elapsed + step.period
    return dataclasses.replace(after, state=step, preload=preload, elapsed=elapsed)
