"""The map between a full state and its reduced coordinates."""

import equinox as eqx
from jaxtyping import Array, Float


class Basis(eqx.Module):
    """The affine subspace `x ≈ reference + matrix @ z`.

    Attributes:
        matrix: The columns `A`, in the user's coordinates.
        reference: The state at `z = 0`; `None` stands for zero.
        dual: `Wᵀ` is the left inverse that `project` applies. `None` stands for the
            symplectic inverse `A⁺`.
        singular_values: Those of the data that the basis was fitted to, if there are any.
        method: The name of the method that made it.
        symplectic: Whether projecting with it gives a canonical Hamiltonian system.
        block_diagonal: Whether `A = diag(Φ, Ψ)`, which keeps a separable system separable.
    """

    matrix: Float[Array, "2n dim"]
    reference: Float[Array, " 2n"] | None = None
    dual: Float[Array, "2n dim"] | None = None
    singular_values: Float[Array, " values"] | None = None
    method: str = eqx.field(static=True, default="given")
    symplectic: bool = eqx.field(static=True, default=True)
    block_diagonal: bool = eqx.field(static=True, default=False)
