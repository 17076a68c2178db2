"""One round of steps on the augmented Lagrangian, as a stochastic problem for `solve`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxsolve as js
from jaxsolve.extend import Numeric, PyTree
from jaxsolve.learn._blocks import Blocks, DenseBlock, SparseBlock, pad
from jaxsolve.learn._lagrangian import (
    Evaluation,
    Lagrangian,
    Smoothing,
    cone_multiplier,
    error_probability,
    hinge_multiplier,
    l1_multiplier,
)
from jaxsolve.learn._metric import Metric
from jaxsolve.learn._model import BOUND, Costs


class Round(NamedTuple):
    """The steps of a round: how many, how long, how much shorter the last, and their inertia."""

    steps: int
    step_size: float
    decay: float
    most_inertia: float


class _Rows(NamedTuple):
    """What each row had at the anchor, the round's first point. Padding is all zeros."""

    margins: Numeric
    errors: Numeric
    flips: Numeric
    curvature: Numeric
    hinge: Smoothing


class _Shared(NamedTuple):
    costs: Costs
    row_weight: float
    anchor_gradient: Numeric
    l1: Smoothing
    cone: Smoothing
    metric: Metric


def descend(
    blocks: Blocks,
    costs: Costs,
    lagrangian: Lagrangian,
    curvature: np.ndarray,
    metric: Metric,
    anchor: Evaluation,
    round_: Round,
    seed: int,
) -> np.ndarray:
    """The point after a round from `anchor`. `curvature` bounds that of each row's loss."""
    size, width = len(anchor.z), blocks.width
    rank = width if len(metric.eigenvalues) == size else len(metric.eigenvalues)
    metric = Metric(
        pad(metric.scale, width, fill=1),
        pad(metric.directions, width, rank),
        pad(metric.eigenvalues, rank, fill=1),
    )
    z, gradient, l1, cone = jax.tree.map(
        lambda vector: pad(vector, width),
        (anchor.z, anchor.row_gradient, lagrangian.l1, lagrangian.cone),
    )
    flips = anchor.multipliers.hinge
    rows = _Rows(anchor.margins, anchor.errors, flips, curvature, lagrangian.hinge)
    shared = _Shared(costs, blocks.count / len(curvature), gradient, l1, cone, metric)
    samples = blocks.stacked, jax.tree.map(blocks.by_block, rows)
    return np.array(_solve(z, samples, shared, round_, seed))[:size]


@jax.jit
def _solve(
    z: jax.Array, samples: PyTree, shared: _Shared, round_: Round, seed: jax.Array
) -> jax.Array:
    """Only the point is returned, so the residual of `solve` is never compiled or computed."""
    problem = js.Problem(_direction, sampler=js.Dataset(samples), args=shared)
    scheme = js.ForwardBackward(Partial(_step_size, round_), Partial(_inertia, round_))
    # In float64 this loses nothing on any device, and on a CPU it may be far quicker.
    with jax.default_matmul_precision("default"):
        return js.solve(problem, z, scheme, key=jax.random.key(seed), max_steps=round_.steps).x


def _direction(
    z: jax.Array, sample: tuple[DenseBlock | SparseBlock, _Rows], shared: _Shared
) -> Numeric:
    """The gradient in the metric. One block estimates its change since the anchor, as in SVRG."""
    block, anchor = sample
    margins = block.margins(z, len(anchor.margins))
    # The metric allows for no more curvature than this, wherever the round may lead.
    most = anchor.curvature * jnp.abs(margins - anchor.margins)
    errors = jnp.clip(error_probability(margins) - anchor.errors, -most, most)
    flips = hinge_multiplier(anchor.hinge, margins - shared.costs.flip * z[BOUND]) - anchor.flips
    change = block.combine(flips - errors, len(z)).at[BOUND].set(-shared.costs.flip * flips.sum())
    penalties = l1_multiplier(shared.l1, z, shared.costs) - cone_multiplier(shared.cone, z)
    return shared.metric.solve(shared.anchor_gradient + shared.row_weight * change + penalties)


def _step_size(round_: Round, step: jax.Array) -> jax.Array:
    return round_.step_size * (
        1 - round_.decay * step.astype(float) / jnp.asarray(round_.steps, float)
    )


def _inertia(round_: Round, step: jax.Array) -> jax.Array:
    """Nesterov's sequence, up to a limit."""
    return jnp.minimum(1 - 3 / (step.astype(float) + 3), round_.most_inertia)
