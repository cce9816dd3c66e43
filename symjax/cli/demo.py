"""`symjax demo`."""

import argparse

from symjax.cli.console import Outcome, stage
from symjax.cli.reduce import conclude
from symjax.examples.waves import sine_gordon
from symjax.integration.scenario import Scenario
from symjax.io.atomic import check_target
from symjax.reduction.reduce import reduce

POINTS, T_END, DIM = 2000, 50.0, 40


def execute(options: argparse.Namespace) -> Outcome:
    if options.output:
        check_target(options.output, options.overwrite)
    stage("Reading the Hamiltonian")
    example = sine_gordon(POINTS)
    run = Scenario(example.x0, dt=example.dt, t_end=T_END, save_every=20)
    stage("Simulating the full model")
    full = run.run(example.system)
    stage("Reducing")
    rom = reduce(example.system, full, dim=DIM)
    outcome = conclude(Outcome(), rom, run, options.output, options.overwrite)
    title = f"A kink of the sine-Gordon equation u_tt = u_xx - sin u, on {POINTS} points."
    outcome.text = f"{title}\n\n{outcome.text}"
    return outcome
