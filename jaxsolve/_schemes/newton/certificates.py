"""Evidence that a problem has no solution, or that the point found is not one."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxsolve._base.arrays import Flag, Scalar, Vector, dot, matmul, norm, peak
from jaxsolve._base.sweeps import when
from jaxsolve._linearize.conditions import Conditions
from jaxsolve._numerics.complementarity import Matrix
from jaxsolve._numerics.linear import generic_vectors
from jaxsolve._numerics.semismooth import Resolved
from jaxsolve._problem.inclusion import Inclusion
from jaxsolve._problem.operators import Explicit, OwnGradients, owners
from jaxsolve._sampling.sources import Batch
from jaxsolve._schemes.newton.batches import affordable, estimate
from jaxsolve._schemes.newton.direction import Direction, flat_part
from jaxsolve._schemes.newton.memory import Finding
from jaxsolve._schemes.newton.pooling import critical_value
from jaxsolve._schemes.newton.subproblem import Subproblem
from jaxsolve._schemes.oracle import Oracle

_RAY_POINTS = 16  # along a ray; more are less likely to step over a solution
_LEAST_PUSH = 8  # times its rounding; with less, collinear features would seem to have no fit
_FAINT = 1e-6  # of the residual; with less, degenerate programmes are examined for nothing
_LONG_WAY = 20  # times the size of the point; more need more samples to show infeasibility
_NEAR_MINIMUM = 0.03  # of the change in a gradient towards a second point; more need fewer samples
_CONVEXITY = 1e-4  # negative curvature, beside an equilibrated matrix, that is put down to the data
_STIFFNESS = 1e2  # that stands for an active constraint; more lose the rest to rounding

Evaluate: TypeAlias = Callable[[Vector], tuple[Vector, Matrix]]


class Certificate(NamedTuple):
    """`ray` is a lifted vector. Of Farkas's certificate, its head is the kept term's multiplier."""

    finding: Scalar
    ray: Vector

    @staticmethod
    def without_ray(finding: Scalar, inclusion: Inclusion) -> "Certificate":
        return Certificate(finding.astype(jnp.int32), jnp.zeros(inclusion.size, inclusion.dtype))

    @property
    def is_found(self) -> Scalar:
        return self.finding != Finding.nothing.value


def is_ray(found: Direction) -> Scalar:
    """Whether the linearised problem is flat along the step, and yet pushes on."""
    flat = found.flat / jnp.maximum(peak(found.flat), float(jnp.finfo(found.flat.dtype).tiny))
    push = dot(found.damping * found.flat, flat)
    rounding = found.subproblem.rounding + found.subproblem.degenerate_rounding()
    is_real = push > _LEAST_PUSH * dot(rounding, jnp.abs(flat))
    # Damping also picks one of many solutions. A push as faint as that shows at the next step.
    is_real &= peak(found.damping * found.flat) > _FAINT * peak(found.residual)
    return (2 * peak(found.flat) > peak(found.step)) & is_real


def find_certificate(
    oracle: Oracle,
    found: Direction,
    batch: Batch,
    is_exact: Flag,
    is_runaway: Scalar,
    has_jumps: Scalar,
    wanted: Scalar,
) -> Certificate:
    """Examine the ray of a step that `is_ray`, or that of multipliers that run away.

    In the multipliers, it is Farkas's certificate if no move of `x` lessens the violation that it
    weights. In `x`, it is a direction of recession if the push lasts as far as the dtype can see.
    """
    subproblem, conditions = found.subproblem, found.subproblem.conditions
    wanted &= affordable(oracle, batch, 100) > _RAY_POINTS

    def evaluate(point: Vector) -> tuple[Vector, Matrix]:
        v = subproblem.scale * point
        mean, deviations = estimate(conditions, v, batch)
        deviations = jnp.where(is_exact, 0, critical_value(v.size) * subproblem.scaled(deviations))
        return subproblem.scale * conditions.value(v, mean), deviations

    def examine() -> tuple[Certificate, Scalar]:
        ray = flat_part(found.factors, found.damping, found.flat[None])[0]
        is_x = jnp.arange(ray.size) < conditions.variables
        ray = jnp.where(is_runaway, jnp.where(is_x, 0, subproblem.point), ray)
        is_dual = peak(jnp.where(is_x, 0, ray)) > peak(jnp.where(is_x, ray, 0))
        ray = jnp.where(is_x == is_dual, 0, ray / norm(ray))
        ray = jnp.where(jnp.abs(ray) > 64 * subproblem.eps, ray, 0)
        push = dot(found.damping * found.step, ray)
        recedes, count = _recedes(subproblem, ray, push, evaluate, has_jumps, wanted & ~is_dual)
        finding = jnp.where(recedes, Finding.unboundedness.value, Finding.nothing.value)
        if conditions.size > conditions.variables:
            is_farkas, normal = _is_farkas(subproblem, ray, push, evaluate)
            is_farkas &= is_dual
            ray = jnp.where(is_x & is_farkas, normal, ray)
            finding, count = jnp.where(is_farkas, Finding.infeasibility.value, finding), count + 2
        ray = conditions.lifted(
            ray * jnp.where(is_x & is_dual, 1 / subproblem.scale, subproblem.scale)
        )
        ray = jnp.where(finding != Finding.nothing.value, ray / peak(ray), 0)
        return Certificate(finding.astype(jnp.int32), ray), count

    nothing = Certificate.without_ray(jnp.int32(Finding.nothing), oracle.inclusion)
    certificate, count = when(wanted, examine, (nothing, jnp.int32(0)))
    oracle.charge(batch, count)
    return certificate


def _recedes(
    subproblem: Subproblem,
    ray: Vector,
    push: Scalar,
    evaluate: Evaluate,
    has_jumps: Scalar,
    wanted: Scalar,
) -> tuple[Scalar, Scalar]:
    """Whether the push lasts, at distances in geometric progression; and how many were tried."""
    point, eps, term = subproblem.point, subproblem.eps, subproblem.term
    is_x = jnp.arange(point.size) < subproblem.conditions.variables
    near, largest = jnp.maximum(peak(point), push), float(jnp.finfo(point.dtype).max) ** 0.48
    far = jnp.minimum(near * eps**-4, largest / peak(jnp.where(ray != 0, subproblem.scale + 1, 1)))

    def holds(number: Scalar) -> Scalar:
        t = near * (far / near) ** (number.astype(point.dtype) / (_RAY_POINTS - 1))
        there = point + t * ray
        (value, deviations), nearby = evaluate(there), subproblem.nearby(there)
        # The terms count too: a bound holds the ray back, and so does the slope of a penalty.
        residual = term.residual(there, value)
        slope = dot(jnp.where(ray != 0, residual, 0), ray) + norm(matmul(deviations, ray))
        # The slope of jumps says nothing of the terms that cancel in the operator.
        rounding = 8 * eps * dot(jnp.where(has_jumps, jnp.abs(value), nearby), jnp.abs(ray))
        if isinstance(term, Resolved):
            rounding += jnp.where(jnp.any(term.resolvent(there) != there), 8 * eps * t, 0)
        stays_feasible = jnp.all(is_x | (jnp.abs(residual) <= 64 * eps * nearby + 2 * near))
        return (slope < rounding - push / 100) & stays_feasible

    return jax.lax.while_loop(
        lambda carry: carry[0] & (carry[1] < _RAY_POINTS),
        lambda carry: (holds(carry[1]), carry[1] + 1),
        (wanted & (push > 0), jnp.int32(0)),
    )


def _is_farkas(
    subproblem: Subproblem, ray: Vector, push: Scalar, evaluate: Evaluate
) -> tuple[Scalar, Vector]:
    """Whether the constraints, weighted by `ray`, are violated here and nowhere much less so.

    It also gives the normal with which the term on `x` holds the point back.
    """
    point, eps, term = subproblem.point, subproblem.eps, subproblem.term
    is_x = jnp.arange(point.size) < subproblem.conditions.variables
    x, near = jnp.where(is_x, point, 0), jnp.maximum(peak(point), push)
    bounds = subproblem.conditions.bounds.scaled(subproblem.scale)
    weight = near / eps**2  # beside multipliers this large, the objective drops out
    # A second point, about as far off as curvature would have to double the violation.
    probe = jnp.where(is_x, generic_vectors(1, point)[0], 0) * jnp.sqrt(
        push * jnp.abs(dot(point, ray))
    )
    other = bounds.clip(x + probe)
    (value, beside), (deviations, _) = jax.lax.map(
        evaluate, jnp.stack([x, other]) + weight * ray[None]
    )
    if not isinstance(term, Resolved):
        push = jnp.minimum(push, -dot(term.residual(x + weight * ray, value), ray))
    # Dependent rows conflict by the rounding of their limits, even where `x` is zero.
    limits = jnp.abs(jnp.where(ray > 0, bounds.upper, bounds.lower))
    rounding = subproblem.rounding + eps * jnp.where(limits < jnp.inf, limits, 0)
    violation = push - norm(matmul(deviations, ray)) - 64 * dot(rounding, jnp.abs(ray))
    parts = jnp.stack([value, norm(deviations, axis=0), beside - value]) / weight
    gradient, noise, curvature = jnp.where(is_x[None], parts, 0)
    reach = peak(x) + push

    def descent(gradient: Vector) -> Vector:
        """What the terms leave of a gradient."""
        return jnp.where(is_x, jnp.abs(term.residual(point, reach * gradient)), 0) / reach

    found, *unsure = jax.lax.map(descent, jnp.stack([gradient, gradient - noise, gradient + noise]))
    most = jnp.maximum(*unsure)
    is_minimum = most <= _NEAR_MINIMUM * jnp.abs(curvature)
    allowed = noise + 4 * eps ** (2 / 3) * subproblem.nearby(jnp.abs(ray) + jnp.abs(x) / near)
    # What is left of the objective, which is all that a variable outside those constraints feels.
    allowed += subproblem.rounding / eps / weight
    # A gradient that noise could hide must not undo the violation within a long way.
    hidden = jnp.sum(jnp.where((noise > 0) & ~is_minimum, most, 0)) * _LONG_WAY * reach
    normal = jnp.where(
        (jnp.abs(gradient) > allowed) & (found < jnp.abs(gradient) / 2), -gradient, 0
    )
    return jnp.all(is_minimum | (found <= allowed)) & (violation > hidden), normal


def is_convex(found: Direction, wanted: Scalar) -> Scalar:
    """Whether each player's cost is convex along the active constraints; true unless `wanted`.

    Newton's method finds maxima and saddles as readily as minima. An operator that was given as
    such has no costs, and any root solves it.
    """
    subproblem, inclusion = found.subproblem, found.subproblem.conditions.inclusion
    operator, size = inclusion.problem.operator, subproblem.conditions.variables
    yes = jnp.asarray(True)
    if isinstance(operator, Explicit):
        return yes

    def test() -> Scalar:
        matrix, free = found.model.matrix, found.factors.in_value
        if isinstance(subproblem.term, Resolved):
            free = jnp.diag(free) / subproblem.term.steps
        hessian = own_hessian(subproblem.conditions, matrix)
        rows = matrix[size:, :size] * free[size:, None]
        active = matmul(rows.T, rows) + jnp.diag(jnp.clip(1 - free[:size], 0, 1))
        shift = _CONVEXITY + _STIFFNESS * size * subproblem.eps * jnp.minimum(peak(active), 1)
        whole = hessian + _STIFFNESS * active + shift * jnp.eye(size, dtype=hessian.dtype)
        return jnp.all(jnp.isfinite(jnp.linalg.cholesky(whole)))

    return when(wanted, test, yes)


def own_hessian(conditions: Conditions, matrix: Matrix) -> Matrix:
    """Each player's Hessian in its own variables, as blocks along the diagonal."""
    inclusion, size = conditions.inclusion, conditions.variables
    hessian = (matrix[:size, :size] + matrix[:size, :size].T) / 2
    if not isinstance(inclusion.problem.operator, OwnGradients):
        return hessian
    player = owners(inclusion.primal.layout)
    return jnp.where(player[:, None] == player[None], hessian, 0)
