"""Newton's steps where nothing need be sampled: an exact operator, or all the rows of a `Dataset`.

They end at the level of rounding, and give up wherever the problem is not regular.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxsolve._base.arrays import Scalar, Vector, computed_once, dot, peak, select
from jaxsolve._base.sweeps import when
from jaxsolve._linearize.conditions import Conditions
from jaxsolve._linearize.jacobian import derivative
from jaxsolve._numerics.complementarity import Matrix
from jaxsolve._numerics.linear import generic_vectors
from jaxsolve._problem.inclusion import Inclusion
from jaxsolve._problem.operators import Gradient
from jaxsolve._sampling.sources import Batch
from jaxsolve._sampling.streams import Stream
from jaxsolve._schemes.newton.batches import WHOLE_STEPS
from jaxsolve._schemes.newton.memory import Finding, Report
from jaxsolve._schemes.oracle import Oracle
from jaxsolve._schemes.subsampled.model import MOST_STEPS, Model, has_overshot, roundings_of, times

_PROBES = 4  # vectors that sample the response to rounding; more scatter less
_SLACK = 16  # multiples of the estimated rounding that pass
_MOST_ERROR = 0.3  # of the Jacobian's inverse; with more, a step may miss a soft direction
_MOST_WANDER = 1e-3  # of `x`, for a step to be put down to rounding


class Memory(NamedTuple):
    """Its field names, and those of its parts, are paths in saved states and cannot change."""

    point: Vector
    previous: Vector  # the last point that was not stepped back from
    value: Vector  # there
    jacobian: Matrix  # there
    origin: Vector
    report: Report


def is_exact(inclusion: Inclusion) -> bool:
    return not inclusion.is_sampled or inclusion.rows is not None


def whole_batch(inclusion: Inclusion) -> Batch:
    return inclusion.best_batch(Stream.of(None), inclusion.rows or 1)


def start(conditions: Conditions, v: Vector, report: Report) -> Memory:
    zeros = jnp.zeros(conditions.variables, v.dtype)
    return Memory(v, v, zeros, jnp.zeros(2 * zeros.shape, v.dtype), v, report)


def reserve(oracle: Oracle, last: Memory) -> None:
    """On a budget for few steps, samples of the rows do better than all of them."""
    inclusion = oracle.inclusion
    steps = jnp.where(oracle.step == 0, WHOLE_STEPS if inclusion.is_sampled else 1, 1)
    oracle.charge(whole_batch(inclusion), steps * _evaluations(inclusion))


def advance(oracle: Oracle, conditions: Conditions, last: Memory, is_active: Scalar) -> Memory:
    n, v, batch = conditions.variables, last.point, whole_batch(oracle.inclusion)
    oracle.charge(batch, _evaluations(conditions.inclusion) * is_active.astype(jnp.int32))
    value, jacobian = conditions.sampled(v, batch), derivative(conditions, v, batch)
    model, has_stepped = Model(conditions, v, value, jacobian), oracle.step > 0
    rounding = _Rounding(model, last.origin)
    is_near = computed_once(rounding.explains_residual())
    change = jnp.where(has_stepped, jacobian - last.jacobian, 0)
    # In between, these tests would take a quarter of the time.
    is_there, is_regular = when(
        is_near | ~has_stepped,
        lambda: rounding.judged(v - last.previous, change, is_near),
        (jnp.asarray(False), model.is_descent()),
    )
    is_regular &= model.found.is_confirmed

    before = (v - last.previous)[:n]
    overshot = has_stepped & has_overshot(before, last.value, last.jacobian, value)
    goes_back = computed_once(overshot & ~is_near)
    gives_up = ~(goes_back | is_regular) | (oracle.step + 1 >= MOST_STEPS)
    finding = jnp.where(gives_up, Finding.stall.value, Finding.nothing.value)
    finding = computed_once(jnp.where(is_there & is_regular, Finding.solution.value, finding))

    target = model.found.point
    if _searches(conditions.inclusion):
        target = v + jnp.where(is_near, 1, _step_length(model, batch)) * model.step
    new = last._replace(point=target, previous=v, value=value, jacobian=jacobian)
    new = select(goes_back, last._replace(point=(v + last.previous) / 2), new)
    return new._replace(
        point=jnp.where(finding == Finding.nothing.value, new.point, new.previous),
        report=last.report._replace(finding=finding.astype(jnp.int32)),
    )


def _searches(inclusion: Inclusion) -> bool:
    """Whether there is one cost to minimise along a step, and nothing to stop a longer one."""
    return isinstance(inclusion.problem.operator, Gradient) and not inclusion.problem.terms


def _evaluations(inclusion: Inclusion) -> int:
    return inclusion.primal.layout.size + 1 + _searches(inclusion)


def _step_length(model: Model, batch: Batch) -> Scalar:
    """The secant rule for the zero of the slope, between ½ and 2.

    The Hessian of a logistic or a Poisson loss falls as the fit improves, so its steps fall short.
    """
    after = model.conditions.sampled(model.found.point, batch)
    left = dot(after, model.step) / dot(model.value, model.step)
    return computed_once(1 / (1 - jnp.clip(jnp.where(jnp.isnan(left), -1, left), -1, 0.5)))


class _Rounding:
    """What rounding does to the operator's value, and so to the solution of the `model`."""

    def __init__(self, model: Model, origin: Vector) -> None:
        self.model, self.eps = model, float(jnp.finfo(origin.dtype).eps)
        # An entry whose solution is zero has no rounding of its own. It takes a little from the
        # start, and from the other entries in the units that make the diagonal 1.
        roots = jnp.sqrt(jnp.abs(jnp.diag(model.matrix)))
        others = jnp.where(roots > 0, self.eps**0.5 * peak(roots * model.v) / roots, 0)
        self.sizes = jnp.abs(model.v) + max(self.eps, 1e-20 / self.eps) * jnp.abs(origin) + others
        self.of_value = self.eps * (times(jnp.abs(model.matrix), self.sizes) + jnp.abs(model.value))

    def explains_residual(self) -> Scalar:
        model = self.model
        is_small = jnp.abs(times(model.matrix, model.step)) <= _SLACK * self.of_value
        return jnp.all(jnp.where(model.is_free, is_small, model.step == 0))

    def judged(self, before: Vector, change: Matrix, is_near: Scalar) -> tuple[Scalar, Scalar]:
        """Whether no step could help, and whether the model is good enough to tell.

        The residual alone leaves the soft directions unknown. So the step must also be negligible,
        or not much shorter than the one `before`, over which the Jacobian made a `change`.
        """
        model, n, sizes = self.model, self.model.conditions.variables, self.sizes
        moves = model.response(generic_vectors(_PROBES, sizes[:n]) * self.of_value[None, :n])
        noise = jnp.maximum(peak(moves, axis=0), self.eps * sizes)
        lengths = jnp.where(
            noise[None] > 0, jnp.stack([model.step, before, sizes]) / noise[None], 0
        )
        length, earlier, size = computed_once(peak(lengths, axis=1))
        has_stopped = (2 * length >= earlier) & (earlier > 0) & (length <= _MOST_WANDER * size)
        is_negligible = jnp.all(jnp.abs(model.step) <= 2 * self.eps * sizes)
        is_there = computed_once(is_near & (is_negligible | has_stopped))

        # Far along a tail the operator may round to zero, but there its Jacobian still changes.
        error = roundings_of(model.matrix[:n, :n], _PROBES) + jnp.where(is_there, change, 0)[None]
        unsure = peak(model.response(times(error, moves[:, :n])), axis=0)
        return is_there, (model.typical(unsure, noise) <= _MOST_ERROR) & model.is_convex()
