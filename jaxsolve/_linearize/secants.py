"""The Jacobian by least squares on secants, for an operator that jumps or has no derivative.

The operator is evaluated at pairs of points `x ± B u`, with the same samples at both. `B` adapts to
the problem, so that secants see its soft directions as well as its stiff. If `u` is normal, the
fitted slope is the Jacobian of the operator smoothed over that Gaussian. Otherwise each `u` is a
unit vector, so that the jumps along one axis hide nothing of another.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve

from jaxsolve._base.arrays import Scalar, Vector, matmul, norm
from jaxsolve._base.sweeps import when
from jaxsolve._linearize.conditions import Conditions
from jaxsolve._numerics.complementarity import Matrix
from jaxsolve._problem.operators import Gradient
from jaxsolve._sampling.groups import Groups
from jaxsolve._sampling.sources import Batch

_PAIRS_AT_ONCE = 32


class Gaussian(NamedTuple):
    """`B`, whose columns are the principal axes of the Gaussian, and its inverse."""

    axes: Matrix
    inverse: Matrix

    @staticmethod
    def of(widths: Vector) -> "Gaussian":
        return Gaussian(jnp.diag(widths), jnp.diag(1 / widths))

    @property
    def widths(self) -> Vector:
        """The standard deviation of each variable."""
        return norm(self.axes, axis=1)

    def rotated(self, rotation: Matrix) -> "Gaussian":
        """The same distribution, on other axes."""
        return Gaussian(matmul(self.axes, rotation), matmul(rotation.T, self.inverse))

    def stretched(self, factors: Vector) -> "Gaussian":
        return Gaussian(self.axes * factors[None], self.inverse / factors[:, None])

    def reach(self, widths: Vector) -> Vector:
        """For each axis, the most by which it moves a variable, in units of `widths`."""
        return jnp.max(jnp.abs(self.axes) / widths[:, None], axis=0)


class Secants(NamedTuple):
    """The fitted Jacobian, and what each pair of points showed.

    Attributes:
        means: The mean of the two values.
        changes: Half their difference.
        scatter: Rows that scatter as the sampling error of a change does.
        influence: The weight of each change in the slope along each axis.
        noise: Rows that scatter as the value at one sample does.
    """

    jacobian: Matrix
    means: Matrix
    changes: Matrix
    scatter: Matrix
    influence: Matrix
    noise: Matrix

    @staticmethod
    def blank(conditions: Conditions) -> "Secants":
        size, count = conditions.variables, pair_count(conditions.variables)
        values = jnp.zeros((count, size + conditions.constraints), conditions.dtype)
        return Secants(
            jnp.zeros((values.shape[1], size), conditions.dtype),
            values,
            values,
            values,
            values[:, :size],
            values,
        )


def pair_count(variables: int) -> int:
    """Eight pairs a variable fit the slope of a jump to about a quarter."""
    return 2 * _PAIRS_AT_ONCE * -(-4 * variables // _PAIRS_AT_ONCE)


def pairs_taken(conditions: Conditions, is_smoothed: Scalar) -> Scalar:
    """Without samples, one pair along each axis is enough."""
    size = conditions.variables
    return jnp.where(is_smoothed | conditions.inclusion.is_sampled, pair_count(size), size).astype(
        jnp.int32
    )


def _latin_normals(key: jax.Array, like: Matrix) -> Matrix:
    """Standard normal rows, with the sizes in each column spread evenly over their quantiles."""
    count = len(like)
    ranks = np.argsort(np.random.default_rng(0).random(like.shape), axis=0)
    draws = jax.random.uniform(key, (count + 1, like.shape[1]), like.dtype)
    shares = (jnp.asarray(ranks / count, like.dtype) + draws[:1]) % 1
    sizes = 2**0.5 * jax.lax.erf_inv(jnp.minimum(shares, 1 - 1e-6))
    return jnp.where(draws[1:] < 0.5, -sizes, sizes)


def secants(
    conditions: Conditions,
    v: Vector,
    gaussian: Gaussian,
    batch: Batch,
    key: jax.Array,
    is_smoothed: Scalar,
) -> Secants:
    """The secants about `v`. Each pair has a `batch` of its own, unless that is every sample."""
    size, inclusion, bounds = conditions.variables, conditions.inclusion, conditions.bounds
    count, term = pair_count(size), inclusion.primal.term
    # Each move is tried on two batches, whose difference tells sampling error from curvature.
    twins = 2 if inclusion.is_sampled else 1
    units = jax.nn.one_hot(jnp.arange(count // twins) % size, size, dtype=v.dtype)
    normals = jnp.where(is_smoothed, _latin_normals(key, units), units)
    moves = jnp.tile(matmul(normals, gaussian.axes.T), (twins, 1))

    def end_of(move: Vector) -> Vector:
        # A pair is shifted within the bounds, beyond which the operator may be undefined. Other
        # sets would bend the moves, so a pair that is not finite is left out instead.
        end, other = v.at[:size].add(move), v.at[:size].add(-move)
        point = bounds.clip(end + jnp.where(is_smoothed, 0, bounds.clip(other) - other))
        if not conditions.is_polyhedral and term is not None and term.is_separable:
            return inclusion.into_domain(point)
        return point

    ends = jax.vmap(jax.vmap(end_of))(jnp.stack([moves, -moves], axis=1))
    points = ends[..., :size]
    if inclusion.is_sampled:
        values = _on_own_batches(conditions, ends, batch)
    else:
        values = _in_turn(conditions, ends, batch, pairs_taken(conditions, is_smoothed))
    is_finite = jnp.all(jnp.isfinite(values), axis=(1, 2))[:, None]
    changes = jnp.where(is_finite, values[:, 0] - values[:, 1], 0) / 2
    taken = matmul(jnp.where(is_finite, points[:, 0] - points[:, 1], 0) / 2, gaussian.inverse.T)
    gram = matmul(taken.T, taken)
    # A variable that is fixed has not moved, and gets a slope of zero.
    ridge = size * float(jnp.finfo(v.dtype).eps) * jnp.trace(gram) + float(jnp.finfo(v.dtype).tiny)
    influence = solve(gram + ridge * jnp.eye(size, dtype=v.dtype), taken.T, assume_a="pos")
    jacobian = matmul(matmul(influence, changes).T, gaussian.inverse)
    if isinstance(inclusion.problem.operator, Gradient):  # a Hessian's two halves are two estimates
        jacobian = jacobian.at[:size].set((jacobian[:size] + jacobian[:size].T) / 2)
    means = jnp.where(is_finite, values.mean(axis=1), 0)
    means = jnp.where(
        is_finite, means, means.sum(axis=0, keepdims=True) / is_finite.sum().astype(v.dtype)
    )

    scatter, noise = (between_twins(rows) * (twins - 1) for rows in (changes, means))
    noise *= jnp.sqrt(jnp.asarray(batch.size).astype(v.dtype))
    return Secants(jacobian, means, changes, scatter, influence.T, noise)


def _on_own_batches(conditions: Conditions, ends: jax.Array, batch: Batch) -> jax.Array:
    """The values at the `ends` of each pair, which draw their samples once."""

    def of_block(inputs: tuple[Scalar, jax.Array]) -> jax.Array:
        first, block = inputs
        groups = Groups(lambda number: batch.replicate(first + number), _PAIRS_AT_ONCE)
        return jax.vmap(partial(conditions.group_means, groups=groups), 1, 1)(block)

    firsts = jnp.arange(0, len(ends), _PAIRS_AT_ONCE, dtype=jnp.int32)
    blocks = ends.reshape(len(firsts), _PAIRS_AT_ONCE, *ends.shape[1:])
    return jax.lax.map(of_block, (firsts, blocks)).reshape(len(ends), 2, -1)


def _in_turn(conditions: Conditions, ends: jax.Array, batch: Batch, count: Scalar) -> jax.Array:
    """Those of the first `count` pairs, and then NaN. A callback may refuse `vmap`."""
    shape = 2, conditions.variables + conditions.constraints

    def of_pair(inputs: tuple[Scalar, Matrix]) -> Matrix:
        number, pair = inputs
        evaluate = partial(jax.lax.map, partial(conditions.sampled, batch=batch), pair)
        return when(number < count, evaluate, jnp.full(shape, jnp.nan, ends.dtype))

    return jax.lax.map(of_pair, (jnp.arange(len(ends), dtype=jnp.int32), ends))


def between_twins(rows: Matrix) -> Matrix:
    """Rows that scatter as the sampling error of `rows`, one for each pair, does."""
    return (rows - jnp.roll(rows, len(rows) // 2, axis=0)) / 2**0.5
