"""Ready-made systems, each written as a user would write it.

Each function returns an `Example`: `system, x0 = example`, and `example.settings` holds the `dt`,
`t_end` and other settings of a typical run.

Example:
    >>> example = sj.examples.linear_wave(50)
    >>> run = sj.simulate(*example, dt=0.1, t_end=1.0)
    >>> print(run.q.shape, np.ptp(run.energy) < 1e-12)
    (11, 50) True
"""

from symjax.examples.example import Example
from symjax.examples.fields import kdv, nonlinear_schrodinger, nonlinear_wave_2d
from symjax.examples.particles import elastic_network, fput_chain
from symjax.examples.structures import box_mesh, cantilever
from symjax.examples.waves import antikink, kink, linear_wave, sine_gordon

__all__ = [
    "Example",
    "antikink",
    "box_mesh",
    "cantilever",
    "elastic_network",
    "fput_chain",
    "kdv",
    "kink",
    "linear_wave",
    "nonlinear_schrodinger",
    "nonlinear_wave_2d",
    "sine_gordon",
]
