"""Whether Newton's method has arrived, judged by the length of its step, or is getting nowhere."""

import jax.numpy as jnp

from jaxsolve._base.arrays import Scalar, Vector, computed_once, norm, peak, select
from jaxsolve._linearize.secants import pair_count
from jaxsolve._numerics.semismooth import Resolved
from jaxsolve._schemes.newton.certificates import Certificate, is_convex
from jaxsolve._schemes.newton.direction import Direction
from jaxsolve._schemes.newton.linearization import Linearization
from jaxsolve._schemes.newton.memory import Course, Finding, Memory, Report
from jaxsolve._schemes.newton.pooling import critical_value
from jaxsolve._schemes.newton.smoothing import Smoothing, stages_of
from jaxsolve._schemes.oracle import Oracle

_NOISELESS = 2**19  # samples that must show no noise before a run ends early: events may be rare
_MOST_WANDER = 0.01  # of `x`, for a step to be put down to rounding; more passes rougher answers
_SLACK = 16  # multiples of the estimated rounding that pass
# Beyond this error of the Jacobian, the standard errors and so the tests cannot be trusted. That of
# secants is overstated, since their width changes too.
_MOST_JACOBIAN_ERROR, _MOST_SECANT_ERROR = 0.35, 0.5
_LEAST_SECANTS = 400  # samples along each axis; with fewer, too few jump to show their own error
_MOST_WIDENING = 3  # of the standard error, over the least possible; less refuses more good runs
# Changes in the logarithm of the Jacobian: what its noise may explain, and the most over a standard
# error. With less of the second, a curved problem needs more samples to succeed.
_CHANCE_CHANGE, _MOST_CHANGE = 0.25, 0.1
_NARROW = 1e-2  # of `x`, for a Gaussian over all rows to pass; a wider one may still travel far
_CLOSING = 120  # steps in which it may close in on a kink, before it passes for being narrow
_SETTLED = 8  # pooled batches, after which twice that widening is put down to chance
_LEAST_POOLED = 1 / 6  # of the samples spent; with less, the answer is far worse than they allow


def is_at_rounding(found: Direction, course: Course) -> Scalar:
    """Whether the point is as near the solution as rounding allows.

    The backward error must be at the level of rounding, entry by entry. That alone leaves the soft
    directions unknown, so the step must also be negligible, or have stopped shrinking.
    """
    subproblem, step = found.subproblem, found.step
    eps, point, origin = subproblem.eps, subproblem.point, course.origin / subproblem.scale
    # An entry whose solution is zero has no rounding of its own.
    least = max(eps**2, 1e-20) * jnp.abs(origin) + eps**1.5 * peak(point)
    allowed = _SLACK * subproblem.residual_rounding(
        subproblem.term.derivatives(*found.model[1:])[1]
    ) + subproblem.nearby(least)
    # The looser test of rows could hide a soft variable, so it waits while curvature moves `x`.
    moves = peak((step - found.flat)[: subproblem.conditions.variables]) > eps**0.75 * peak(point)
    allowed += jnp.where(moves & (course.idle < 2), 0, _SLACK * subproblem.degenerate_rounding())
    least += float(jnp.finfo(point.dtype).tiny) / eps
    is_negligible = jnp.all(
        jnp.abs(step - found.flat) <= 2 * eps * (jnp.abs(point) + subproblem.nearby(point)) + least
    )
    has_stopped = 2 * peak(step) >= peak(course.last_step / subproblem.scale)
    # Steps also stop shrinking while the damping falls, and rounding is no excuse for a long one.
    size = subproblem.conditions.variables
    has_stopped &= peak(step[:size]) <= _MOST_WANDER * peak(subproblem.scaled_lengths()[:size])
    return jnp.all(jnp.abs(found.residual) <= allowed) & (is_negligible | has_stopped)


def is_lost_in_rounding(found: Direction, course: Course) -> Scalar:
    """Whether short steps no longer lower the residual, as when the operator cancels inside."""
    subproblem = found.subproblem
    sizes = jnp.abs(subproblem.point) + jnp.abs(course.origin) / subproblem.scale
    is_short = jnp.abs(found.step) <= 3 * subproblem.eps**0.5 * (sizes + subproblem.nearby(sizes))
    return (course.idle >= 3) & jnp.all(is_short) & _would_help(found)


def _would_help(found: Direction) -> Scalar:
    """Whether the step would remove most of the residual, if the model were exact."""
    return 2 * peak(remainder(found)) <= peak(found.residual)


def has_run_off(found: Direction, course: Course, least: Vector) -> Scalar:
    """Whether the point is so far out that rounding, underflow or overflow would explain anything.

    `least` is the least residual of the earlier steps.
    """
    subproblem = found.subproblem
    size, scale = subproblem.conditions.variables, subproblem.scale
    is_far = peak(subproblem.point[:size]) > 4 * peak((course.origin / scale)[:size])
    has_not_fallen = 100 * peak(found.residual) > peak(scale * course.first_residual)
    underflows = (peak(least) < float(jnp.finfo(scale.dtype).tiny) ** 0.9) & (peak(least) > 0)
    # As the multiplier of a constraint that is met only at infinity does.
    largest = jnp.maximum(float(jnp.finfo(scale.dtype).max) ** 0.75, 4 * peak(course.origin))
    return (is_far & (has_not_fallen | underflows)) | (peak(subproblem.v) > largest)


def remainder(found: Direction) -> Vector:
    """The residual that the step leaves, because of its damping or a model with no solution."""
    solved = found.solved
    return found.subproblem.residual(
        solved._replace(value=solved.value - found.damping * found.step)
    )


def _is_within_noise(
    found: Direction, course: Course, spent: Scalar, smoothing: Smoothing | None
) -> Scalar:
    """Whether the step's end is within a few standard errors of the solution.

    Two fresh batches in a row must have agreed with what the model predicted for them, and the step
    must leave no more of the residual than noise explains.
    """
    subproblem, (uses_secants, is_smoothed) = found.subproblem, stages_of(smoothing)
    noise = norm(found.factors.through(found.deviations), axis=0)
    rounding = subproblem.residual_rounding(found.factors.in_value)
    allowed = critical_value(noise.size) * noise + _SLACK * rounding + peak(found.residual) / 100
    # The bias of secants shows only over several batches, so a run must have pooled more of them.
    least = _LEAST_POOLED * (spent - course.spent)
    is_efficient = found.pool.samples >= jnp.where(uses_secants, 2 * least, least)
    size = subproblem.conditions.variables
    has_seen = found.jacobian.samples * pair_count(size) >= _LEAST_SECANTS * size
    is_tested = jnp.where(uses_secants, has_seen, course.contractions >= 1)
    is_linear = is_tested & (
        found.jacobian.error <= jnp.where(uses_secants, _MOST_SECANT_ERROR, _MOST_JACOBIAN_ERROR)
    )
    is_settled = ((course.agreements >= 2) & is_linear & is_efficient) | is_smoothed
    if isinstance(subproblem.term, Resolved):
        # Its solver may stop short along a soft direction, which the others' noise would hide.
        left = subproblem.residual(found.solved)
        left = found.factors.solve(jnp.where(jnp.abs(left) > _SLACK * rounding, left, 0))
        is_settled &= ~jnp.any(
            jnp.abs(left) > 2 * found.error + peak(jnp.nan_to_num(found.error)) / 10
        )
    return is_settled & jnp.all(jnp.abs(remainder(found)) <= allowed)


def _is_mostly_noise(found: Direction, error: Vector, spent: Scalar) -> Scalar:
    """Whether the `spent` samples limit the answer, and not steps that are still to be taken."""
    error, floor = error / found.subproblem.scale[: error.size], found.floor[: error.size]
    counts = (floor > 0) & jnp.isfinite(error)
    error, floor = jnp.where(counts[None], jnp.stack([error, floor]), 0)
    most = _MOST_WIDENING * norm(floor) * jnp.sqrt(found.pool.samples / spent)
    return norm(error) <= jnp.where(found.pool.batches >= _SETTLED, 2 * most, most)


def _is_linear_over_error(found: Direction, course: Course, error: Vector) -> Scalar:
    """Whether the Jacobian changes little over the error, going by its change since the start.

    If not, as for nearly separable classes on few samples, the linear model says nothing of how
    far off the solution is.
    """
    subproblem, ratios = found.subproblem, found.diagonal / course.first_diagonal
    counts, scale = (ratios > 0) & (ratios < jnp.inf), subproblem.scale[: error.size]
    logs = jnp.where(counts, jnp.log(ratios), 0)
    change = jnp.abs(logs.sum()) / jnp.maximum(counts.sum(), 1).astype(logs.dtype) - _CHANCE_CHANGE
    distance = peak((subproblem.v - course.origin)[: error.size] / scale)
    reach = jnp.maximum(peak(jnp.nan_to_num(error) / scale), peak(found.step[: error.size]) / 2)
    # A larger change is that of a start far out, and says little of the solution's neighbourhood.
    return jnp.minimum(change, 1) * reach <= _MOST_CHANGE * distance


def has_arrived(
    found: Direction, seen: Linearization, course: Course, uses_secants: Scalar
) -> Scalar:
    """Whether no step could help, since neither noise nor the residual is above rounding."""
    is_rounding = is_at_rounding(found, course)
    is_rounding |= is_lost_in_rounding(found, course) & ~uses_secants
    is_noiseless = seen.is_exact
    if is_noiseless is not True:
        is_quiet = jnp.all(norm(found.deviations, axis=0) <= found.subproblem.rounding / 16)
        is_noiseless |= is_quiet & (seen.samples >= _NOISELESS)
    return computed_once(is_rounding & is_noiseless & found.is_solved & ~found.is_pushed)


def report(
    oracle: Oracle,
    found: Direction,
    seen: Linearization,
    new: Memory,
    smoothing: Smoothing | None,
    certificate: Certificate,
    is_there: Scalar,
    is_lost: Scalar,
) -> Report:
    subproblem, course = found.subproblem, new.course
    uses_secants, is_smoothed = stages_of(smoothing)
    size, spent = subproblem.conditions.variables, oracle.count.as_float().astype(new.point.dtype)
    error, is_near = (subproblem.scale * found.error)[:size], jnp.asarray(False)
    step = new.point - new.previous
    if oracle.inclusion.is_sampled:
        is_near = _is_within_noise(found, course, spent, smoothing)
        bend = jnp.where(seen.is_exact | is_smoothed, 0, course.bend_over(step, subproblem.scale))
        error = computed_once(jnp.hypot(error, 2 * bend * step[:size]))
        is_noise = _is_mostly_noise(found, error, spent - course.spent)
        is_near &= uses_secants | (is_noise & _is_linear_over_error(found, course, error))
    if oracle.inclusion.rows is not None:
        # The last step over all rows is the error, and passes if draws would have left as much.
        moved = jnp.abs(step[:size])
        is_short = jnp.all(moved <= error * jnp.sqrt(seen.samples / spent))
        is_short &= (course.agreements > 0) & _would_help(found)
        if smoothing is not None:
            widest = _NARROW * smoothing.sizes(new.point[:size])
            is_short = jnp.where(is_smoothed, jnp.all(smoothing.gaussian.widths < widest), is_short)
        is_near, error = select(seen.is_exact, (is_short, moved), (is_near, error))
    is_near &= ~found.is_pushed
    if smoothing is not None and new.smoothing is not None:
        error, is_trusted = smoothing.judged(new.smoothing, error, step[:size])
        is_near &= is_trusted
    is_due = (is_there | is_near) & ~uses_secants
    is_on_tail = jnp.any(course.tail > 0)
    is_minimum = is_convex(found, is_due) & ~is_lost & ~(is_there & is_on_tail)
    stalls = course.has_stalled | (~is_minimum & (is_there | (course.agreements >= 4)))
    finding = jnp.where(stalls, Finding.stall.value, Finding.nothing.value)
    # Among many kinks, as of a quantile regression's rows, the Gaussian may stop shrinking.
    is_final = is_there | (is_near & is_smoothed & seen.is_exact & (course.unsettled >= _CLOSING))
    finding = jnp.where(is_final & is_minimum, Finding.solution.value, finding)
    # The fallback would only reach the same tail, and could not tell.
    finding = jnp.where(is_there & is_on_tail, Finding.tail.value, finding)
    finding = jnp.where(certificate.is_found, certificate.finding, finding)
    is_close = 10 * peak(found.step[:size]) <= peak(subproblem.point[:size])
    return Report(
        finding.astype(jnp.int32),
        is_near & is_minimum,
        (is_close | (course.starved > 0)) & is_minimum & found.is_solved,
        error=jnp.where(is_there & seen.is_exact, 0, error),
        ray=certificate.ray,
    )
