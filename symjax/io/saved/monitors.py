"""A model's monitor as data. Its sketch is made anew from the basis."""

from typing import Any

from symjax.io.saved.entries import Entry
from symjax.reduction.model.monitor import MissedStart, Monitor, Signal
from symjax.reduction.model.provenance import Reminder
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.validity.data_range import NewStart, OutsideData, OutsideParameters, PoorFit
from symjax.reduction.validity.signals import Drift, MissedLoad, NewParameters, Tail
from symjax.systems.parameters import array_leaves

SIGNALS: dict[str, Any] = {
    "start": MissedStart,
    "load": MissedLoad,
    "parameters": NewParameters,
    "tail": Tail,
    "drift": Drift,
    "data start": NewStart,
    "data range": OutsideData,
    "data parameters": OutsideParameters,
    "data drift": PoorFit,
}


def encode_monitor(rom: ReducedSystem) -> dict[str, Any] | None:
    monitor = rom.provenance.monitor
    if monitor is None or rom.provenance.incomplete is not None:
        return None
    names = {kind: name for name, kind in SIGNALS.items()}
    signals = [{"kind": names[type(signal)], **vars(signal)} for signal in monitor.signals]
    return {"tolerance": float(monitor.tolerance), "signals": signals}


def with_monitor(rom: ReducedSystem, entry: Entry) -> ReducedSystem:
    """Return a loaded model with its monitor, or with what can be done without one."""
    if entry.value is None:
        reminder = Reminder(
            "This model is from a file that has no record of its training, so it cannot detect "
            "extrapolation; only the start is checked. Reduce it anew, or load it with its system "
            "and use estimate_error."
        )
        return rom.recording(monitor=Monitor.of(rom.frame, (MissedStart(),)), incomplete=reminder)
    signals = tuple(_decode_signal(each, rom) for each in entry["signals"].members())
    if not signals:
        raise entry["signals"].fault("is empty")
    return rom.recording(monitor=Monitor.of(rom.frame, signals, entry["tolerance"].number()))


def _decode_signal(entry: Entry, rom: ReducedSystem) -> Signal:
    count = sum(x.size for x in array_leaves(rom.args) if x.dtype.kind == "f")
    match kind := entry["kind"].choice(SIGNALS):
        case "load":
            inputs = 0 if rom.loads is None else rom.loads.shape[1]
            times = entry["times"].array((None,))
            if len(times) < 2:
                raise entry["times"].fault("is too short")
            return MissedLoad(times, entry["responses"].array((len(times), None, inputs)))
        case "parameters":
            return NewParameters(
                least=entry["least"].array((count,)),
                most=entry["most"].array((count,)),
                sensitivity=entry["sensitivity"].array((None, count)),
                time=entry["time"].array(()),
            )
        case "tail":
            return Tail(
                measure=entry["measure"].array((None, rom.dim)),
                share=entry["share"].array(()),
                growth=entry["growth"].array(()),
                invariant=entry["invariant"].array((), "b"),
            )
        case "drift" | "data drift":
            return SIGNALS[kind](entry["level"].array(()), entry["rate"].array(()))
        case "data range" | "data parameters":
            shape = (rom.dim // 2 if kind == "data range" else count,)
            return SIGNALS[kind](entry["least"].array(shape), entry["most"].array(shape))
    share = entry.optional("share").maybe(Entry.array, ())
    return MissedStart() if share is None else SIGNALS[kind](share)
