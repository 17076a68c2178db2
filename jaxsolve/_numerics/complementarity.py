"""Affine inclusions `0 ∈ M v + q + A(v)` on plain arrays, and Newton's matrix for them."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxsolve._base.arrays import Vector, matmul

Matrix: TypeAlias = Float[jax.Array, "rows columns"]
Mask: TypeAlias = Bool[jax.Array, " n"]


class Affine(NamedTuple):
    """The map that has `value` at `point`.

    Solvers look for a step from `point`, so that their error is relative to the step. Solving again
    from the result is then iterative refinement.
    """

    matrix: Matrix
    point: Vector
    value: Vector

    def moved(self, step: Vector) -> "Affine":
        return Affine(self.matrix, self.point + step, self.value + matmul(self.matrix, step))

    def damped(self, damping: Vector) -> "Affine":
        """The map plus a proximal term about `point`."""
        return self._replace(matrix=self.matrix + jnp.diag(damping))


class Bounds(NamedTuple):
    """The term `A` of a mixed complementarity problem, entry by entry.

    An entry of `v` lies within its bounds, and minus the operator is normal to them. Where
    `is_dual`, the two change places: that states the multiplier of a linear row, or an ℓ₁ penalty.
    """

    lower: Vector
    upper: Vector
    is_dual: Mask

    def scaled(self, scale: Vector) -> "Bounds":
        """The term in the variables `v / scale`, where the operator is multiplied by `scale`."""
        factor = jnp.where(self.is_dual, scale, 1 / scale)
        return Bounds(factor * self.lower, factor * self.upper, self.is_dual)

    def residual(self, point: Vector, value: Vector) -> Vector:
        """The natural residual, in a form that rounds neither argument away."""
        return jnp.clip(*self._interval(point, value))

    def derivatives(self, point: Vector, value: Vector) -> tuple[Vector, Vector]:
        """The diagonal Jacobians of `residual` in its two arguments."""
        middle, low, high = self._interval(point, value)
        is_free = ((low < middle) & (middle < high)) != self.is_dual
        return (~is_free).astype(point.dtype), is_free.astype(point.dtype)

    def project(self, point: Vector, value: Vector) -> Vector:
        """`point`, put exactly on the bounds and kinks that hold it, and within the others."""
        is_held = self.derivatives(point, value)[0] > 0
        nearer = jnp.where(point - self.lower <= value, self.lower, self.upper)
        return self.clip(jnp.where(is_held, jnp.where(self.is_dual, 0, nearer), point))

    def clip(self, point: Vector) -> Vector:
        """The nearest point of the domain. A multiplier has the sign of a bound that exists."""
        lower = jnp.where(self.is_dual, jnp.where(self.lower > -jnp.inf, -jnp.inf, 0), self.lower)
        upper = jnp.where(self.is_dual, jnp.where(self.upper < jnp.inf, jnp.inf, 0), self.upper)
        return jnp.clip(point, lower, upper)

    def _interval(self, point: Vector, value: Vector) -> tuple[Vector, Vector, Vector]:
        return (
            jnp.where(self.is_dual, point, value),
            jnp.where(self.is_dual, self.lower + value, point - self.upper),
            jnp.where(self.is_dual, self.upper + value, point - self.lower),
        )


def nearest_subgradient(bounds: Bounds, point: Vector, value: Vector) -> Vector:
    """The element of `A(point)` that is nearest to `−value`. It needs no step size."""
    lower, upper, is_dual = bounds
    of_bounds = jnp.where(point <= lower, -jnp.inf, 0), jnp.where(point >= upper, jnp.inf, 0)
    of_kinks = jnp.where(point > 0, upper, lower), jnp.where(point < 0, lower, upper)
    least, most = (jnp.where(is_dual, *pair) for pair in zip(of_kinks, of_bounds, strict=True))
    return jnp.clip(-value, least, most)


class Factors(NamedTuple):
    """The LU factors of `in_point + in_value · M`, the Jacobian of a residual.

    `in_point` and `in_value` are matrices, or vectors that stand for diagonal ones. It is LU and
    not Cholesky, since the Jacobian of a game is not symmetric.
    """

    transposed: Matrix  # so stored, the factors lie in memory as LAPACK reads them
    permutation: jax.Array
    in_value: jax.Array
    row_scale: Vector

    @staticmethod
    def of(matrix: Matrix, in_point: jax.Array, in_value: jax.Array) -> "Factors":
        if in_value.ndim == 1:
            whole, row_scale = (
                jnp.diag(in_point) + in_value[:, None] * matrix,
                jnp.ones_like(in_point),
            )
        else:
            whole = in_point + matmul(in_value, matrix)
            row_scale = 1 / jnp.max(jnp.abs(whole), axis=1)
            whole *= row_scale[:, None]
        lu, _, permutation = jax.lax.linalg.lu(whole)
        return Factors(lu.T, permutation, in_value, row_scale)

    def solve(self, right: jax.Array) -> jax.Array:
        """The solution for a vector, or for each row of a matrix."""
        columns = (jnp.atleast_2d(right) * self.row_scale[None]).T[self.permutation]
        lu, triangular = self.transposed.T, jax.lax.linalg.triangular_solve
        columns = triangular(lu, columns, left_side=True, lower=True, unit_diagonal=True)
        return triangular(lu, columns, left_side=True, lower=False).T.reshape(right.shape)

    def through(self, change: jax.Array) -> jax.Array:
        """The change in the residual for a change in the operator, or for each row of several."""
        if self.in_value.ndim == 2:
            return matmul(change, self.in_value.T)
        return change * jnp.broadcast_to(self.in_value, change.shape)

    def response(self, change: jax.Array) -> jax.Array:
        """How far the solution moves when the operator changes so."""
        return -self.solve(self.through(change))
