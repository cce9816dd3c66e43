"""The forces that the runs of a proxy leave out of balance in the full model."""

import dataclasses
import functools

import numpy as np

from symjax.reduction.enrichment.dense_scenario import DenseScenario
from symjax.reduction.enrichment.flexibility import Flexibility
from symjax.reduction.enrichment.proxy import Proxy
from symjax.reduction.sampling import sample_times, spanning_times
from symjax.reduction.training.trials import shared_trial


class Stalled(Exception):
    """Why the enrichment gives no answer."""


class Residuals:
    """Takes about `count` columns of forces from the runs of each proxy."""

    def __init__(self, flexibility: Flexibility, count: int) -> None:
        self.flexibility, self.count = flexibility, count
        self.random = np.random.default_rng(0)

    def __call__(self, proxy: Proxy, modes: np.ndarray, every_step: bool) -> np.ndarray:
        """Return the forces that the proxy's `modes` miss, each relative to the size of its run.

        They are those at sampled times, or else random combinations of those at `every_step`.
        """
        residuals, count = [], max(self.count // len(proxy.runs), self.count // 3)
        for case, zs in zip(proxy.cases, proxy.runs, strict=True):
            if every_step:
                forces = self._forces_of_every_step(proxy, case, zs, count)
            else:
                forces = self._forces(proxy, case, zs, self.sampled_rows(case, zs, count))
            size = np.linalg.norm(zs[:, : proxy.half_dim]) / len(zs) ** 0.5
            residuals.append(forces / (size or 1))
        if not np.isfinite(forces := np.hstack(residuals)).all():
            raise Stalled("the forces along a reduced run are not finite")
        return forces - self.flexibility.mass @ (modes @ (modes.T @ forces))

    def sampled_rows(self, case: DenseScenario, zs: np.ndarray, count: int) -> np.ndarray:
        """Return so many dense rows past the first, by the activity of the motion and loads."""
        # A brief nonlinear force, as of a contact, stands out in the change of the momenta.
        impulses = np.diff(zs[:, zs.shape[1] // 2 :], axis=0)
        return 1 + sample_times([zs[1:], impulses, case.inputs[1:]], count, self.random).rows

    def _forces(
        self, proxy: Proxy, case: DenseScenario, zs: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return a column with the full model's forces for each of these dense rows."""
        # Stiff modes change their sign from step to step, and cancel halfway.
        earlier, ts = np.maximum(rows - (case.dense.save_every == 1), 0), case.ts
        middles, times = (zs[rows] + zs[earlier]) / 2, (ts[rows] + ts[earlier]) / 2
        forces = self.flexibility.internal_forces(
            case.run, proxy.modes @ middles[:, : proxy.half_dim].T
        )
        velocities = functools.partial(proxy.velocities, case.run, middles)
        return forces + self.flexibility.external_forces(case.run, velocities, times)

    def _forces_of_every_step(
        self, proxy: Proxy, case: DenseScenario, zs: np.ndarray, count: int
    ) -> np.ndarray:
        """Return `count` random combinations of the forces of all steps, as a range finder does."""
        if self.flexibility.equations.linear:
            # The forces are affine in the state and the inputs, so a few steps span them all.
            earlier = np.vstack([zs[:1], zs[:-1]]) if case.dense.save_every == 1 else zs
            rows = spanning_times([zs + earlier, case.inputs, np.ones((len(zs), 1))])
        else:
            if case.dense.save_every > 1:
                case = case._replace(dense=dataclasses.replace(case.scenario, save_every=1))
                if (states := shared_trial(case.dense, proxy.rom)) is None:
                    raise Stalled("a reduced run failed")
                zs = states
            rows = np.arange(len(zs))
        total = np.zeros((self.flexibility.n, count))
        for block in np.array_split(rows, -(-len(rows) // self.count)):
            mixtures = self.random.standard_normal((len(block), count))
            total += self._forces(proxy, case, zs, block) @ mixtures
        return total / len(rows) ** 0.5
