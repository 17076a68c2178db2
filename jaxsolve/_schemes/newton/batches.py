"""How many samples a step takes, and their mean with the scatter that shows its error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsolve._base.arrays import Flag, Scalar, Size, Vector, computed_once
from jaxsolve._base.count import Count
from jaxsolve._linearize.conditions import Conditions
from jaxsolve._linearize.secants import pair_count
from jaxsolve._numerics.complementarity import Matrix
from jaxsolve._problem.inclusion import Inclusion
from jaxsolve._sampling.groups import map_batches
from jaxsolve._sampling.sources import LARGEST_BATCH, Batch
from jaxsolve._sampling.streams import Stream
from jaxsolve._schemes.oracle import Oracle

GROUPS = 32  # parts of a batch; more sharpen the tests, and gain less from quasi-random points

SINGLES = 8  # independent samples beside quasi-random groups, which hide the noise of one sample
NUDGES = 4  # further values of the first of those, at points that show the operator's rounding

_LEAST_BATCH, _FIRST_BATCH = GROUPS, 256  # on a small budget, and on any other
_FIRST_SHARE = 1 / 32  # the most of the budget for a first batch or Jacobian; more leave few steps
_LEAST_JACOBIAN = 4  # samples, once earlier steps have supplied most of it
_LEAST_SECANTS = 32  # evaluations a pair, on a large budget: few samples would rarely jump
_AXIS_SECANTS = 500  # evaluations a variable, on a small one; fewer take longer to be trusted
WHOLE_STEPS = 20  # a Dataset is summed whole from the start if the budget allows so many steps,
WHOLE_ENTRIES = 2**23  # and its Jacobian takes no more evaluations than this


class Estimate(NamedTuple):
    """A mean, and vectors whose outer products add up to the covariance of its error."""

    mean: Vector
    deviations: Matrix

    @staticmethod
    def of(means: Matrix, shares: Vector) -> "Estimate":
        """From the means of groups that hold `shares` of the samples."""
        means = jnp.where(shares[:, None] > 0, means, 0)
        mean = jnp.sum(shares[:, None] * means, axis=0)
        return Estimate(mean, (means - mean[None]) * jnp.sqrt(shares / (len(shares) - 1))[:, None])

    @staticmethod
    def exactly(mean: Vector, groups: int) -> "Estimate":
        return Estimate(mean, jnp.zeros((groups, mean.size), mean.dtype))


class Plan(NamedTuple):
    """A step's batches. With secants, `constraints` is for the derivative of those alone."""

    value: Batch
    derivative: Batch
    secants: Batch
    constraints: Batch
    size: Scalar  # of the value's batch, before it was rounded or cut to the rows of a Dataset


def default_budget(inclusion: Inclusion, has_tolerance: bool = False) -> float:
    """The samples for a sampled run that is given no limit on them."""
    size, rows = inclusion.primal.layout.size, inclusion.rows or 0
    if 0 < rows * size <= WHOLE_ENTRIES:
        return max(1e8, 50 * rows * (size + 4))
    return max(2e7 if has_tolerance else 2e6, 200 * size**2, 10 * rows)


def remaining(oracle: Oracle) -> Scalar:
    """The samples that may still be spent."""
    if oracle.budget is None:
        return jnp.asarray(jnp.inf, oracle.inclusion.dtype)
    left = Count(*map(jnp.asarray, oracle.budget)).since(oracle.count).as_float()
    return jnp.where(oracle.count.at_most(oracle.budget), left, 0).astype(oracle.inclusion.dtype)


def affordable(oracle: Oracle, batch: Batch, most: int) -> Scalar:
    """How many more evaluations of `batch` the budget allows, up to `most`."""
    return jnp.minimum(remaining(oracle) / size_of(batch, oracle.inclusion), most).astype(jnp.int32)


def size_of(batch: Batch, inclusion: Inclusion) -> Scalar:
    return jnp.asarray(batch.size).astype(inclusion.dtype)


def is_whole(batch: Batch, inclusion: Inclusion) -> Flag:
    """Whether the mean over `batch` has no sampling error."""
    return batch.in_order if inclusion.is_sampled else True


def group_count(conditions: Conditions) -> int:
    return GROUPS if conditions.inclusion.engine.source is not None else 0


def estimate(conditions: Conditions, v: Vector, batch: Batch, wanted: Flag = True) -> Estimate:
    """The mean of the sampled part at `v`, which is skipped unless it is `wanted`."""
    inclusion = conditions.inclusion
    if not group_count(conditions):
        return Estimate.exactly(conditions.sampled(v, batch), 0)
    size = jnp.where(wanted, batch.size, 0).astype(jnp.int32)
    means = conditions.group_means(v, inclusion.groups(batch._replace(size=size), GROUPS))
    sizes = inclusion.groups(batch, GROUPS).sizes
    return Estimate.of(means, sizes.astype(v.dtype) / size_of(batch, inclusion))


def at_single_samples(conditions: Conditions, points: Matrix, batch: Batch) -> Matrix:
    """One sample's value at each point. The first `SINGLES` differ, and the rest are the first."""
    single = batch._replace(size=1, start=0, in_order=False)

    def value(inputs: tuple[Scalar, Vector]) -> Vector:
        number, point = inputs
        return conditions.sampled(point, single.replicate(GROUPS + number))

    numbers = jnp.arange(len(points), dtype=jnp.int32)
    inputs = jnp.where(numbers < SINGLES, numbers, 0), points
    return map_batches(conditions.inclusion.engine, value, inputs)


def plan_batches(
    oracle: Oracle,
    conditions: Conditions,
    size: Scalar,
    jacobian_share: Scalar,
    *,
    reserved: Scalar,
    is_pooled: Scalar,
    searches: Scalar,
    uses_secants: Flag,
    is_smoothed: Flag,
) -> Plan:
    """The batches for a step that wants `size` samples, and a share as many for the Jacobian.

    Before the Jacobian `is_pooled`, a step needs enough samples to know it alone. One that
    `searches` along its line evaluates the batch again. The last step takes all that is left,
    but for the `reserved` samples.
    """
    inclusion, n, rows = conditions.inclusion, conditions.variables, conditions.inclusion.rows
    if not inclusion.is_sampled:
        whole = oracle.batch()
        return Plan(whole, whole, whole, whole, size)
    budget = default_budget(inclusion) if oracle.budget is None else oracle.budget.as_float()
    budget, left = (
        jnp.asarray(budget).astype(size.dtype),
        remaining(oracle) - SINGLES - NUDGES - reserved,
    )
    first, points = _FIRST_SHARE * budget, 2 * pair_count(n)

    alone = jnp.clip(first / n, 2 * n + 4, 30 * n + 100)
    size = jnp.maximum(size, jnp.clip(first / 2, _LEAST_BATCH, max(_FIRST_BATCH, 2 * n**2)))
    size = jnp.minimum(size, jnp.maximum(budget / 2, _LEAST_BATCH))
    least = n * jnp.where(is_pooled, _LEAST_JACOBIAN, alone)
    secants = jnp.maximum(first / 8, jnp.minimum(first, _AXIS_SECANTS * n))
    least = jnp.where(uses_secants, jnp.clip(secants, points, _LEAST_SECANTS * points), least)
    whole_cost = (rows or jnp.inf) * jnp.where(uses_secants, points, n).astype(size.dtype)
    if rows is not None and rows * n <= WHOLE_ENTRIES:
        is_cheap = budget >= WHOLE_STEPS * (whole_cost + 4 * rows)
        size = jnp.where(is_cheap, jnp.maximum(size, 2.0 * max(rows, GROUPS)), size)
        least = jnp.where(is_cheap, whole_cost, least)

    def jacobian_cost(size: Scalar) -> Scalar:
        return jnp.minimum(jnp.maximum(jacobian_share * size, least), whole_cost)

    passes = jnp.where(searches, 3, 1).astype(size.dtype)
    is_last = left < 2.5 * (passes * jnp.minimum(size, rows or jnp.inf) + jacobian_cost(size))
    rest = jnp.minimum(left / (passes + jacobian_share), (left - least) / passes)
    size = jnp.where(is_last & (is_pooled | (rest < size)), rest, size)
    size = computed_once(jnp.clip(size, _LEAST_BATCH, LARGEST_BATCH))

    def batch(wanted: Scalar) -> Batch:
        count = computed_once(jnp.clip(wanted, 1, LARGEST_BATCH).astype(jnp.int32))
        return inclusion.best_batch(oracle.batch().stream, count)._replace(is_large=True)

    cost = jacobian_cost(size)
    aside = cost / 8 if conditions.constraints else 0 * cost
    per_point = (
        jnp.where(
            is_smoothed, jnp.maximum(size, cost), jnp.where(cost < whole_cost, cost - aside, cost)
        )
        / points
    )
    return Plan(
        batch(whole_nets(size, GROUPS)),
        batch(cost / n + 0.01),
        batch(per_point + 0.01)._replace(is_independent=True),
        batch(aside / max(conditions.constraints, 1)),
        size,
    )


def whole_nets(size: Scalar, groups: int) -> Scalar:
    """Down to equal groups of a few whole nets: quasi-random points balance in powers of two."""
    count = size.astype(jnp.int32) // groups
    spare = jnp.maximum(28 - jax.lax.clz(count), 0)  # the bits after the leading four
    return (count >> spare << spare) * groups


def least_cost(
    inclusion: Inclusion, is_pooled: Scalar, uses_secants: Flag, last: Scalar
) -> tuple[Size, Size]:
    """The size of a batch and a count of evaluations that a step cannot do without.

    A batch far smaller than the `last` one would add nothing.
    """
    n = inclusion.primal.layout.size
    points = 2 * pair_count(n)
    if not inclusion.is_sampled:
        return inclusion.batch(Stream.of(None), 1).size, 1 + jnp.where(uses_secants, points, n)
    rows = inclusion.rows or LARGEST_BATCH
    samples = jnp.minimum(jnp.where(is_pooled, _LEAST_JACOBIAN, 2 * n + 4), rows)
    value = jnp.minimum(jnp.maximum(last / 8, _LEAST_BATCH), rows).astype(jnp.int32)
    return 3 * value + SINGLES + NUDGES + jnp.where(uses_secants, points, n * samples), 1
