"""How much of Newton's step to take, and how strongly to damp the next one."""

import jax.numpy as jnp

from jaxsolve._base.arrays import Scalar, Size, dot, matmul, norm, peak
from jaxsolve._numerics.line_search import Bracket, Trial, line_search
from jaxsolve._sampling.sources import Batch
from jaxsolve._schemes.newton.batches import estimate
from jaxsolve._schemes.newton.direction import Direction
from jaxsolve._schemes.newton.linearization import Linearization

CONTRACTS = 0.5  # the model's error, over the step or the residual, at which a step is safe
MOST_TRIALS = 20
_FLAT = 0.5  # the share of its first slope at which the line search has found the bottom
_RELAXATION = 30  # of the damping after a full step; more finish sooner, and overshoot more often


def first_damping(eps: float) -> float:
    """Small enough to leave a well-posed step alone, and large enough to outweigh rounding."""
    return eps ** (2 / 3)


def least_damping(eps: float) -> float:
    return max(8 * eps, 1e-13)


def search(found: Direction, seen: Linearization, batch: Batch, most_trials: Size) -> Bracket:
    """A length for the step, from what the linear model misses of the operator on `batch`.

    A length is safe if that error is small beside the residual, or moves the solution by little
    beside the step, which is Deuflhard's natural monotonicity test. Otherwise the search looks for
    the zero of `⟨residual, step⟩`, which rises along the line for any monotone operator.
    """
    subproblem, step, conditions = found.subproblem, found.step, found.subproblem.conditions
    length, size, nearby = peak(step), peak(found.residual), subproblem.nearby(step)
    unit = step / jnp.where(length > 0, length, 1)
    # The residual understates the force on a variable that the step takes to its bound.
    is_plain = ~conditions.bounds.is_dual & (jnp.arange(step.size) < conditions.variables)
    forces = subproblem.forces(found.model)
    first_slope = dot(
        jnp.where(is_plain & conditions.is_polyhedral, found.model.value, forces), unit
    )
    curvature = dot(matmul(subproblem.matrix, step), unit)
    turning = norm(matmul(subproblem.matrix - subproblem.matrix.T, step)) * norm(unit) / 2
    stiffness = jnp.maximum(curvature, turning)

    def test(t: Scalar) -> Trial:
        point = found.point_at(t)
        predicted = conditions.predicted_change(seen.jacobian.matrix, point - subproblem.v)
        change = estimate(conditions, point, batch).mean - seen.value.mean
        error = subproblem.scaled(change - predicted)
        is_finite = jnp.all(jnp.isfinite(error))
        rounding = 8 * (subproblem.rounding + subproblem.eps * t * nearby)
        error = jnp.where(jnp.abs(error) <= rounding, 0, error)
        missed, in_step = (
            peak(error),
            peak(subproblem.moves(found.factors, error[None])) / (t * length),
        )
        contraction = jnp.where(missed > 0, jnp.minimum(missed / (t * size), in_step), 0)
        rise = t * curvature + dot(error, unit)
        # Along a direction that the Jacobian rounds away, only the operator's own change tells.
        slope = first_slope + jnp.where(
            found.is_deflated, dot(subproblem.scaled(change), unit), rise
        )
        # The slope is blind to the part of the operator that couples `x` with multipliers.
        is_wild = (missed > size) & ((in_step > 1) | (conditions.constraints > 0))
        is_past_zero = slope > _FLAT * jnp.abs(first_slope)
        contraction = jnp.where(found.is_deflated & is_past_zero, 1, contraction)
        is_too_long = ~is_finite | ((contraction > CONTRACTS) & (is_past_zero | is_wild))
        is_too_short = ~is_too_long & (slope < -_FLAT * jnp.abs(first_slope))
        contraction = jnp.where(is_finite, contraction, jnp.inf)
        bend = jnp.where(is_finite & (stiffness > 0), dot(error, unit) / (t * stiffness), 0)
        return Trial(is_too_long, is_too_short, is_past_zero, is_finite, contraction, bend)

    return line_search(test, jnp.ones_like(length), most_trials)


def next_damping(found: Direction, damping: Scalar, length: Scalar, error: Scalar) -> Scalar:
    """Levenberg and Marquardt's rule: the damping that would have shortened the step."""
    subproblem, size = found.subproblem, peak(found.step)
    unit = found.step / jnp.where(size > 0, size, 1)
    curvature = jnp.abs(dot(matmul(subproblem.matrix, unit), unit)) / jnp.maximum(
        dot(unit, unit), 1
    )
    raised = jnp.clip((curvature + damping) * (1 / length - 1) / 4, damping / 3, 1)
    relaxed = damping / jnp.where(error <= CONTRACTS, _RELAXATION, 3).astype(damping.dtype)
    return jnp.maximum(jnp.where(length < 1, raised, relaxed), least_damping(subproblem.eps))
