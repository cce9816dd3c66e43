"""What the tracer assumes of JAX, so that a release that changes it is named as the cause."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import hijax
from numpy.testing import assert_allclose

from symjax.terms.tracing.capture import capture


class Cube(hijax.VJPHiPrimitive):
    def __init__(self, aval):
        self.in_avals, self.out_aval, self.params = (aval,), aval, {}
        super().__init__()

    def expand(self, x):
        return x * x * x


def test_high_level_primitives_are_spelled_out():
    def cube(x):
        return Cube(jax.typeof(x))(x)

    x = jnp.arange(3.0)
    (equation,) = jax.make_jaxpr(cube)(x).eqns
    remedy = "Update `Tracer.rewrite`, or table look-ups such as jnp.interp become opaque."
    name = equation.primitive.name
    assert name == "call_hi_primitive", f"JAX now calls this primitive {name}. {remedy}"
    assert hasattr(equation.primitive, "to_lojax"), f"JAX has dropped `to_lojax`. {remedy}"
    graph = capture(cube, x)
    assert not graph.program.foreign_names()
    assert_allclose(graph(x)[0], np.array([0, 1, 8]))
