"""The forces that the runs of a proxy leave out of balance in the full model."""

import dataclasses

import numpy as np

from symjax.integration.run.model import PreparedRun
from symjax.reduction.enrichment.dense_scenario import DenseScenario
from symjax.reduction.enrichment.flexibility import Flexibility
from symjax.reduction.enrichment.proxy import Proxy
from symjax.reduction.sampling import sample_times, spanning_times
from symjax.reduction.training.trials import trial


class Stalled(Exception):
    """Why the enrichment gives no answer."""


class Residuals:
    """Takes about `count` columns of forces from the `runs` of each proxy."""

    def __init__(self, flexibility: Flexibility, runs: list[PreparedRun], count: int) -> None:
        self.flexibility, self.runs, self.count = flexibility, runs, count
        self.random = np.random.default_rng(0)

    def __call__(self, proxy: Proxy, modes: np.ndarray, every_step: bool) -> np.ndarray:
        """Return the forces that the proxy's `modes` miss, each relative to the size of its run.

        They are those at sampled times, or else random combinations of those at `every_step`.
        """
        residuals, count = [], max(self.count // len(self.runs), self.count // 3)
        for case, run, zs in zip(proxy.cases, self.runs, proxy.runs, strict=True):
            if every_step:
                forces = self._forces_of_every_step(proxy, case, run, zs, count)
            else:
                forces = self._forces(proxy, case, run, zs, self.sampled_rows(case, zs, count))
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
        self, proxy: Proxy, case: DenseScenario, run: PreparedRun, zs: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return a column with the full model's forces for each of these dense rows."""
        # Stiff modes change their sign from step to step, and cancel halfway.
        earlier, ts = np.maximum(rows - (case.dense.save_every == 1), 0), case.ts
        xs = (zs[rows] + zs[earlier]) / 2 @ proxy.matrix.T
        return self.flexibility.forces(run, xs, (ts[rows] + ts[earlier]) / 2)

    def _forces_of_every_step(
        self, proxy: Proxy, case: DenseScenario, run: PreparedRun, zs: np.ndarray, count: int
    ) -> np.ndarray:
        """Return `count` random combinations of the forces of all steps, as a range finder does."""
        if self.flexibility.equations.linear:
            # The forces are affine in the state and the inputs, so a few steps span them all.
            earlier = np.vstack([zs[:1], zs[:-1]]) if case.dense.save_every == 1 else zs
            rows = spanning_times([zs + earlier, case.inputs, np.ones((len(zs), 1))])
        else:
            if case.dense.save_every > 1:
                case = case._replace(dense=dataclasses.replace(case.scenario, save_every=1))
                if (states := trial(case.dense, proxy.rom)) is None:
                    raise Stalled("a reduced run failed")
                zs = states[:, proxy.live]
            rows = np.arange(len(zs))
        total = np.zeros((self.flexibility.n, count))
        for block in np.array_split(rows, -(-len(rows) // self.count)):
            mixtures = self.random.standard_normal((len(block), count))
            total += self._forces(proxy, case, run, zs, block) @ mixtures
        return total / len(rows) ** 0.5
