"""The ways to find the errors of a candidate basis on the training runs."""

import math
from collections.abc import Callable

import numpy as np

from symjax.bases.basis import Basis
from symjax.geometry.symplectic import host_symplectic_inverse
from symjax.reduction.enrichment.forecast import Forecast
from symjax.reduction.enrichment.proxy import Proxy
from symjax.reduction.model.reduced_system import ReducedSystem
from symjax.reduction.training.data import Training
from symjax.reduction.training.errors import Errors
from symjax.reduction.training.linear_trials import LinearRun, host_step
from symjax.reduction.training.projected import ProjectedRun


class Evaluation:
    """The errors of one basis. That of projection is cheap, and bounds the other from below."""

    def projection(self) -> Errors:
        raise NotImplementedError

    def simulation(self) -> Errors:
        raise NotImplementedError


class GalerkinEvaluation(Evaluation):
    """Runs the Galerkin model `rom` of the basis, in the form that `for_trials` gives it."""

    def __init__(
        self, rom: ReducedSystem, training: Training, for_trials: Callable[..., ReducedSystem]
    ) -> None:
        self.rom, self.training, self.for_trials = rom, training, for_trials

    def projection(self) -> Errors:
        return self.training.projection_errors(self.rom)

    def simulation(self) -> Errors:
        return self.training.errors(self.for_trials(self.rom, self.training))


class ProxyEvaluation(Evaluation):
    """Restricts a proxy to the basis, which is in the proxy's coordinates."""

    def __init__(self, proxy: Proxy, basis: Basis) -> None:
        self.proxy, self.columns = proxy, modal_columns(basis)

    def projection(self) -> Errors:
        return self.proxy.projection_errors(self.columns)

    def simulation(self) -> Errors:
        return self.proxy.simulation_errors(self.columns)


class ForecastEvaluation(ProxyEvaluation):
    """Forecasts the run of that restriction, and does not make it."""

    def __init__(self, forecast: Forecast, basis: Basis) -> None:
        super().__init__(forecast.proxy, basis)
        self.forecast = forecast

    def simulation(self) -> Errors:
        return self.forecast.errors(self.columns)


def modal_columns(basis: Basis) -> np.ndarray:
    """Return the combinations of a proxy's modes that a basis in its coordinates has."""
    return np.asarray(basis.matrix, float)[: len(basis.matrix) // 2, : basis.dim // 2]


class LinearSpan:
    """The runs of a linear system in the coordinates of a large basis that spans all candidates."""

    def __init__(self, rom: ReducedSystem, training: Training) -> None:
        self.inverse = host_symplectic_inverse(np.asarray(rom.basis.matrix, float))
        self.runs, self.targets = [], []
        for run in training.runs:
            assert run.scenario is not None and (step := host_step(run.scenario))
            self.runs.append(LinearRun.of(rom, run.scenario, step))
            self.targets.append(ProjectedRun.of(run, rom.basis, training.norm))

    @staticmethod
    def suits(training: Training) -> bool:
        equations = training.system.equations
        linear = equations.constant_jacobian and equations.layout.canonical and not equations.drive
        return linear and all(run.scenario and host_step(run.scenario) for run in training.runs)


class LinearEvaluation(Evaluation):
    """Works inside such a span, in NumPy. Of the errors it gives `overall` alone."""

    def __init__(self, span: LinearSpan, basis: Basis) -> None:
        self.span, self.matrix = span, span.inverse @ np.asarray(basis.matrix, float)
        self.inverse = host_symplectic_inverse(self.matrix)

    def projection(self) -> Errors:
        return self._errors([x.coordinates @ self.inverse.T for x in self.span.targets])

    def simulation(self) -> Errors:
        runs = (x.restricted(self.matrix, self.inverse) for x in self.span.runs)
        return self._errors([x.states() for x in runs])

    def _errors(self, runs: list) -> Errors:
        pairs = zip(runs, self.span.targets, strict=True)
        worst = max(math.inf if zs is None else x.error(zs @ self.matrix.T) for zs, x in pairs)
        return Errors(worst, np.zeros(0), worst, np.zeros(0))
