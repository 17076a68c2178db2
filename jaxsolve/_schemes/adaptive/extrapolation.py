"""Safeguarded Anderson acceleration, for an operator that is known exactly.

Every few steps, the move since last time and the change in the residual give a secant pair. The
pairs are kept orthonormal in their changes, which is stable in float32 and needs no linear solve.
They predict the point of least residual, and the run jumps there only if the prediction holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxsolve._base.arrays import Scalar, Vector, dot, matmul, norm, select
from jaxsolve._diagnostics.residual import residual_vector
from jaxsolve._problem.inclusion import Inclusion
from jaxsolve._sampling.sources import Batch
from jaxsolve._schemes.adaptive.step_size import is_gradient

PERIOD = 6  # steps between extrapolations, each of which costs an evaluation
_PAIRS = 12  # more capture more slow directions, at two vectors each
_TRUST_RADIUS = 4  # in distances lately covered; more gains faster, and is rejected more often
_LONG_RUN = 3000  # steps, after which jumps may not retreat; that would slow a short run


class Secants(NamedTuple):
    moves: Float[jax.Array, "pairs n"]
    changes: Float[jax.Array, "pairs n"]
    point: Vector
    residual: Vector  # at `point`; not finite if there is none yet

    @staticmethod
    def begin(z: Vector) -> "Secants":
        blank = jnp.zeros((_PAIRS, z.size), z.dtype)
        return Secants(blank, blank, z, jnp.full_like(z, jnp.inf))

    def add(self, z: Vector, residual: jax.Array) -> "Secants":
        move, change = z - self.point, residual - self.residual
        before = norm(change)
        overlap = matmul(self.changes, change)
        move, change = move - matmul(overlap, self.moves), change - matmul(overlap, self.changes)
        length = norm(change)
        is_new = length > float(jnp.finfo(z.dtype).eps) ** 0.5 * before

        def push(rows: jax.Array, row: jax.Array) -> jax.Array:
            return jnp.where(is_new, jnp.concatenate([row[None] / length, rows[:-1]]), rows)

        return Secants(push(self.moves, move), push(self.changes, change), z, residual)


class Extrapolation(NamedTuple):
    """The point after an extrapolation, which is the one before unless it was `taken`."""

    secants: Secants
    taken: jax.Array
    z: jax.Array
    value: jax.Array


def extrapolate(
    here: Extrapolation,
    inclusion: Inclusion,
    batch: Batch,
    step: jax.Array,
    scale: Vector,
    reach: jax.Array,
    k: Scalar,
) -> Extrapolation:
    """Try a jump of at most a few times `reach` at step `k`, at the cost of one evaluation."""

    def residual_at(z: Vector, value: Vector) -> jax.Array:
        return scale * residual_vector(inclusion, z, value, step * scale**2)[0]

    residual = residual_at(here.z, here.value)
    secants = here.secants.add(here.z, residual)
    coefficients = matmul(secants.changes, residual)
    move, predicted = matmul(coefficients, secants.moves), matmul(coefficients, secants.changes)
    length = norm(move / scale)
    share = jnp.where(length > _TRUST_RADIUS * reach, _TRUST_RADIUS * reach / length, 1)
    left = jnp.where(k >= _LONG_RUN, residual - share * predicted, 0)
    z = inclusion.into_domain(here.z - _without_retreat(share * move, left, scale))
    value = inclusion.mean(z, batch)
    found = residual_at(z, value)
    # A smaller residual is not enough: where the operator levels off, it is small far away too.
    taken = norm(residual - share * predicted - found) < share * norm(predicted) / 2
    taken &= norm(found) < norm(residual)
    if is_gradient(inclusion):
        # Where a loss curves down, the point of least residual is a maximum or a saddle.
        taken &= dot(value - here.value, z - here.z) >= 0
    # A failed prediction shows that the pairs no longer describe the operator.
    return select(
        taken,
        Extrapolation(secants._replace(point=z, residual=found), taken, z, value),
        here._replace(secants=Secants.begin(here.z)._replace(residual=residual)),
    )


def _without_retreat(move: Vector, left: Vector, scale: Vector) -> jax.Array:
    """`move`, less any part that goes back along the residual that it has `left`.

    A run that slides along a face has a residual that no secant explains. Jumps are blind to that
    direction, and could undo the slide for ever.
    """
    length = norm(left)
    direction = left / jnp.where(length > 0, length, 1)
    return move - jnp.minimum(dot(move / scale, direction), 0) * direction * scale
