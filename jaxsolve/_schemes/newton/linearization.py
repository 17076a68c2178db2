"""What a step learns from its samples: the operator's value at the point, and its Jacobian."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxsolve._base.arrays import Flag, Scalar, Vector, norm, select
from jaxsolve._base.sweeps import when
from jaxsolve._linearize.conditions import Conditions
from jaxsolve._linearize.jacobian import constraint_derivative, derivative
from jaxsolve._linearize.secants import Secants, pairs_taken, secants
from jaxsolve._numerics.complementarity import Matrix
from jaxsolve._numerics.linear import generic_vectors
from jaxsolve._sampling.sources import Batch
from jaxsolve._schemes.newton.batches import (
    NUDGES,
    SINGLES,
    Estimate,
    Plan,
    at_single_samples,
    estimate,
    group_count,
    is_whole,
    size_of,
)
from jaxsolve._schemes.newton.smoothing import Smoothing, smoothed_value, stages_of, with_resolution
from jaxsolve._schemes.oracle import Oracle


class Jacobian(NamedTuple):
    """That of the sampled part in `x`, averaged over the steps since the point settled."""

    matrix: Matrix
    samples: Scalar
    error: Scalar  # relative, in its effect on the step

    def share(self, uses_secants: Scalar) -> Scalar:
        """Its evaluations per sample of the value, which balance its error against its cost.

        Secants get more, since the earlier ones lose their weight as the width changes.
        """
        share = jnp.maximum(2 * jnp.square(self.error), 1 / 32)
        return jnp.minimum(jnp.where(uses_secants, 4 * share, share), 1 / 2)


class Linearization(NamedTuple):
    """The value over `samples` fresh ones, and the Jacobian.

    Attributes:
        is_exact: Whether the value has no sampling error.
        noise: Vectors whose outer products add up to the covariance of one sample's value.
        rounding: The size of that value's rounding errors, or not finite if it was not measured.
        scatter: A matrix that is of the size of the Jacobian's error, if it `has_scatter`.
    """

    value: Estimate
    samples: Scalar
    is_exact: Flag
    noise: Matrix
    rounding: Vector
    jacobian: Jacobian
    scatter: Matrix
    has_scatter: Flag
    secants: Secants | None


def linearize(
    oracle: Oracle,
    conditions: Conditions,
    v: Vector,
    plan: Plan,
    earlier: Jacobian,
    smoothing: Smoothing | None,
    wanted: Scalar,
) -> Linearization:
    """Evaluate the batches of `plan` at `v`. The Jacobian is averaged with the `earlier` one."""
    inclusion, (uses_secants, is_smoothed) = conditions.inclusion, stages_of(smoothing)

    def figures(batch: Batch, count: int = 1) -> tuple[Scalar, Flag]:
        return count * size_of(batch, inclusion), is_whole(batch, inclusion)

    value, noise, rounding = _value(oracle, conditions, v, plan.value, wanted & ~is_smoothed)
    counts, (weight, is_known), found = figures(plan.value), figures(plan.derivative), None
    differentiates = wanted & ~uses_secants
    oracle.charge(plan.derivative, conditions.variables * differentiates.astype(jnp.int32))
    if smoothing is None:
        matrix = derivative(conditions, v, plan.derivative)
    else:
        matrix, found = _secants(oracle, conditions, v, plan, smoothing, wanted & uses_secants)
        if conditions.has_derivative:
            matrix = when(
                differentiates, lambda: derivative(conditions, v, plan.derivative), matrix
            )
        weight, is_known = select(uses_secants, figures(plan.secants), (weight, is_known))
        if inclusion.is_quasi_random:
            value = with_resolution(value, counts[0], found)
        pairs = figures(plan.secants, len(found.means))
        value, counts = select(
            is_smoothed, (smoothed_value(found, group_count(conditions)), pairs), (value, counts)
        )
        noise = jnp.where(is_smoothed, 0, noise)

    if not inclusion.is_sampled:
        return Linearization(
            value, *counts, noise, rounding, earlier._replace(matrix=matrix), matrix, False, found
        )
    kept = jnp.where(is_known | is_smoothed, 0, earlier.samples)
    total, change = kept + weight, jnp.where(kept > 0, matrix - earlier.matrix, 0)
    error = earlier.error * jnp.sqrt(kept / total)
    jacobian = Jacobian(matrix - kept / total * change, total, error)
    scatter, has_scatter = (
        jnp.sqrt(kept * weight) / total * change,
        (kept > 0) | is_known | is_smoothed,
    )
    return Linearization(value, *counts, noise, rounding, jacobian, scatter, has_scatter, found)


def _value(
    oracle: Oracle, conditions: Conditions, v: Vector, batch: Batch, wanted: Scalar
) -> tuple[Estimate, Matrix, Vector]:
    """The value, the noise of one sample, and its rounding."""
    inclusion = conditions.inclusion
    if not (inclusion.is_quasi_random and inclusion.is_sampled):
        value = estimate(conditions, v, batch, wanted)
        oracle.charge(batch, wanted)
        return value, value.deviations * jnp.sqrt(size_of(batch, inclusion)), value.mean + jnp.inf
    moves = nudges(conditions, v, NUDGES // 2)
    points = v[None] + jnp.concatenate([jnp.zeros((SINGLES, v.size), v.dtype), moves, -moves])
    value = estimate(conditions, v, batch, wanted)
    singles = jnp.where(wanted, at_single_samples(conditions, points, batch), 0)
    oracle.charge(batch._replace(size=batch.size + len(points)), wanted)
    noise = (singles[:SINGLES] - value.mean[None]) / SINGLES**0.5
    differences = (singles[SINGLES:] - singles[:1]).reshape(2, len(moves), -1).sum(axis=0)
    return value, jnp.where(jnp.isfinite(noise), noise, 0), norm(differences, axis=0) / 2


def nudges(conditions: Conditions, v: Vector, count: int) -> Matrix:
    """Moves of a few units in the last place, over which a second difference is all rounding."""
    moves = 16 * float(jnp.finfo(v.dtype).eps) * v[None] * generic_vectors(count, v)
    room = jnp.minimum(v - conditions.bounds.lower, conditions.bounds.upper - v)
    moves = jnp.where(conditions.bounds.is_dual[None] | (jnp.abs(moves) < room[None]), moves, 0)
    return (v[None] + moves) - v[None]


def _secants(
    oracle: Oracle,
    conditions: Conditions,
    v: Vector,
    plan: Plan,
    smoothing: Smoothing,
    wanted: Scalar,
) -> tuple[Matrix, Secants]:
    """The Jacobian, and the secants. Constraints are continuous, so those are differentiated."""
    key, size, is_smoothed = oracle.key(), conditions.variables, smoothing.is_smoothed
    found = when(
        wanted,
        lambda: secants(conditions, v, smoothing.gaussian, plan.secants, key, is_smoothed),
        Secants.blank(conditions),
    )
    oracle.charge(plan.secants, 2 * pairs_taken(conditions, is_smoothed) * wanted.astype(jnp.int32))
    if not (conditions.has_derivative and conditions.constraints):
        return found.jacobian, found
    wanted &= ~is_smoothed
    rows = when(
        wanted,
        lambda: constraint_derivative(conditions, v, plan.constraints),
        found.jacobian[size:],
    )
    oracle.charge(plan.constraints, conditions.constraints * wanted.astype(jnp.int32))
    return found.jacobian.at[size:].set(rows), found
