"""Estimates of the constants that the schemes' guarantees depend on."""

import warnings
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsolve._base.arrays import PyTree, as_float_array, dot, is_traced, length_scale, norm
from jaxsolve._base.checks import enforce
from jaxsolve._base.dispatch import compiled
from jaxsolve._base.layout import Layout, as_variables
from jaxsolve._diagnostics.points import checked_batch_size
from jaxsolve._numerics.linear import Linear
from jaxsolve._numerics.spectrum import DENSE_LIMIT, Extremes, extremes, unit
from jaxsolve._problem.inclusion import Inclusion
from jaxsolve._problem.problem import Problem
from jaxsolve._sampling.sources import Batch
from jaxsolve._sampling.streams import Purpose, Stream

_STANDARD_ERRORS = 5  # by which a slope must fall below zero to count


class Diagnosis(eqx.Module):
    """What `diagnose` found. Constants are the extremes seen, so the true ones may be worse.

    Attributes:
        lipschitz: The Lipschitz constant of the mean operator, `L`.
        monotonicity: The least `⟨F(x) − F(y), x − y⟩ / ‖x − y‖²` within the set, `μ`. It is
            negative only if neither rounding nor sampling error explains that.
        noise: The root-mean-square norm of one sample's error in the operator, at `x0`.
        lifted_lipschitz: `L` of the operator on `x` and the multipliers together, which step-size
            rules refer to. It is `lipschitz` unless the problem has several terms, a `Composed`
            term or `constraints`.
    """

    lipschitz: jax.Array
    monotonicity: jax.Array
    noise: jax.Array
    lifted_lipschitz: jax.Array

    def __repr__(self) -> str:
        if not eqx.is_array(self.noise) or self.noise.ndim or is_traced(self):
            return eqx.tree_pformat(self, short_arrays=False)
        lipschitz, modulus, noise, lifted = map(float, jax.tree.leaves(self))
        labels = {-1.0: "not monotone", 0.0: "monotone", 1.0: "strongly monotone"}
        label = labels.get(np.sign(modulus), "not finite")
        with_multipliers = f" ({lifted:.4g} with the multipliers)" if lifted > lipschitz else ""
        return (
            f"Diagnosis: {label} at the points tried\n"
            f"  lipschitz     {lipschitz:.4g}{with_multipliers}\n"
            f"  monotonicity  {modulus:.4g}\n"
            f"  noise         {noise:.4g}"
        )


def diagnose(
    problem: Problem,
    x0: PyTree,
    *,
    key: jax.Array | None = None,
    batch_size: int = 10_000,
    radius: ArrayLike | None = None,
) -> Diagnosis:
    """Estimate the operator's Lipschitz constant, monotonicity modulus and noise.

    The Jacobian is examined at `x0` and at points of the set around it, and so are the chords
    between those points. Outside a trace, an operator found not to be monotone draws a warning.

    Args:
        problem: The problem.
        x0: Where to look.
        key: Draws the samples and the points. A deterministic problem needs none.
        batch_size: The samples behind each estimate. A `Dataset` with no more rows is summed.
        radius: How far from `x0` to look. By default, twice the larger of `‖x0‖` and the length of
            a step of size `1/L`.
    """
    size = checked_batch_size(problem, key, batch_size)
    if radius is not None:
        radius = as_float_array(radius, "radius")
        enforce([((radius > 0) & (radius < np.inf), "`radius` must be positive and finite.")])
    found = _diagnose(problem, as_variables(x0, "x0"), key, size, radius)
    if is_traced(found):
        return found
    if found.monotonicity < 0:
        warnings.warn(
            f"The operator is not monotone: near `x0` its slope in one direction is "
            f"{float(found.monotonicity):.3g}, so no scheme is sure to converge. Check its signs: "
            "it is the gradient of a cost, and minus the gradient of a payoff.",
            stacklevel=2,
        )
    elif jnp.isnan(found.lipschitz):
        warnings.warn("The operator is not finite at `x0`, nor at points near it.", stacklevel=2)
    return found


class _Estimates(NamedTuple):
    """What one point, and the chord to it from the last, showed. NaN is nothing."""

    lipschitz: jax.Array
    monotonicity: jax.Array
    noise: jax.Array
    magnitude: jax.Array


@compiled
def _diagnose(
    problem: Problem, x0: PyTree, key: jax.Array | None, size: int, radius: jax.Array | None
) -> Diagnosis:
    layout = Layout(x0)
    inclusion = Inclusion(problem, layout)
    options = {"sampler": problem.sampler, "args": problem.args, "chunk_size": problem.chunk_size}
    bare = Inclusion(Problem(problem.operator, **options), layout)
    stream = Stream.of(key).child(Purpose.fixed_sample, 0, 3)
    project = jax.jit(partial(_project, inclusion))
    x = project(layout.flatten(x0))
    is_large = x.size > DENSE_LIMIT
    count = 5 if is_large else 17

    # Directions come in opposite pairs, since the set may block one of the two.
    draws = jax.random.normal(stream.key(), (count // 2, x.size), x.dtype)
    directions = jax.vmap(unit)(jnp.stack([draws, -draws], axis=1).reshape(-1, x.size))
    length = jnp.where(jnp.any(x != 0), norm(x), x.size**0.5) if radius is None else radius / 2
    length = length.astype(x.dtype)
    inner = _inner_point(project, x, length * directions)
    within = jax.jit(jax.linearize(project, inner)[1])

    def visit(carry: tuple[jax.Array, jax.Array], i: jax.Array) -> tuple[tuple, _Estimates]:
        last, farthest = carry
        share = (i + 1).astype(x.dtype) // 2 / (count // 2)
        distance = jnp.where(i > 0, farthest * (length / 8 / farthest) ** (1 - share), 0)
        point = project(x + distance * directions[i - 1])
        # A little way in from the boundary, where the operator may have no finite slope.
        inward = inner - point
        point += jnp.where(i > 0, jnp.minimum(0.1, distance / length_scale(inward)), 0) * inward
        estimates = _estimate(bare, point, last, within, stream, size)
        if radius is None:
            step = jnp.minimum(estimates.magnitude / estimates.lipschitz, 100 * length)
            farthest = jnp.where(i == 0, jnp.fmax(farthest, 2 * step), farthest)
        return (point, farthest), estimates

    at_points = jax.lax.scan(visit, (x, 2 * length), jnp.arange(count))[1]
    lipschitz = lifted = jnp.nanmax(at_points.lipschitz)
    if inclusion.is_lifted:
        z = inclusion.lift(jnp.where(jnp.isnan(at_points.lipschitz[0]), inner, x))
        lifted = jnp.fmax(
            lipschitz, _estimate(inclusion, z, z, lambda v: v, stream, size).lipschitz
        )
    noise = at_points.noise[jnp.argmax(jnp.isfinite(at_points.noise))]
    return Diagnosis(lipschitz, jnp.nanmin(at_points.monotonicity), noise, lifted)


def _project(inclusion: Inclusion, x: jax.Array) -> jax.Array:
    term, z = inclusion.primal.term, inclusion.lift(x)
    is_set = term is not None and term.is_set
    return (inclusion.resolvent(z, 1.0) if is_set else inclusion.into_domain(z))[: x.size]


def _inner_point(project: Linear, x: jax.Array, moves: jax.Array) -> jax.Array:
    """A point well inside the set, where the projection's Jacobian shows what the set spans."""
    around = jnp.concatenate([x[None] + moves, jnp.zeros_like(x)[None]])
    return jnp.mean(jax.lax.map(project, around), axis=0)


def _estimate(
    inclusion: Inclusion, x: jax.Array, last: jax.Array, within: Linear, stream: Stream, size: int
) -> _Estimates:
    """Directions are found on one batch and measured on another, so that noise biases nothing."""
    is_costly = inclusion.is_sampled and x.size > DENSE_LIMIT
    search = inclusion.best_batch(
        stream.child(Purpose.check), min(size, 1024) if is_costly else size
    )
    found = extremes(partial(inclusion.mean, batch=search), x, within, 64 if is_costly else 200)
    batch = inclusion.best_batch(stream.child(Purpose.check, 1), size)
    mean, variance = _moments(inclusion, x, last, found, batch)

    eps, distance = float(jnp.finfo(x.dtype).eps), norm(x - last)
    steep, magnitude, rise = jnp.abs(mean.steep), norm(found.value), norm(mean.change)
    # A chord's slope is a difference of rounded values, and is given the benefit of the doubt.
    slack = 16 * eps * (magnitude + rise + jnp.nan_to_num(steep) * norm(x)) / distance
    lipschitz = jnp.nanmax(_finite(steep, jnp.maximum(rise / distance - slack, 0)))

    moduli = _finite(mean.weak, mean.chord / distance + slack)
    rounding = margin = max(32 * eps, 1e-7) * lipschitz
    noise = jnp.zeros_like(magnitude)
    if inclusion.is_sampled:
        noise = jnp.sqrt(jnp.sum(variance.value))
        if not batch.in_order:
            spread = jnp.stack([jnp.sqrt(variance.weak), jnp.sqrt(variance.chord) / distance])
            margin = rounding + _STANDARD_ERRORS * spread / batch.size**0.5
    moduli = jnp.where((moduli >= -margin) & (moduli <= rounding), 0, moduli)
    return _Estimates(lipschitz, jnp.nanmin(moduli), noise, magnitude)


def _finite(*values: jax.Array) -> jax.Array:
    stacked = jnp.stack(values)
    return jnp.where(jnp.isfinite(stacked), stacked, jnp.nan)


class _PerSample(NamedTuple):
    """What one sample shows: two slopes, its error, and its change along the chord."""

    steep: jax.Array
    weak: jax.Array
    value: jax.Array
    change: jax.Array
    chord: jax.Array


def _moments(
    inclusion: Inclusion, x: jax.Array, last: jax.Array, found: Extremes, batch: Batch
) -> tuple[_PerSample, _PerSample]:
    """The mean and the variance, over `batch`, of what a sample shows."""

    def powers(sample: PyTree) -> tuple[_PerSample, _PerSample]:
        operator = partial(inclusion.value, sample=sample)
        value, slope = jax.linearize(operator, x)
        steep, weak = jax.vmap(slope)(jnp.stack([found.steepest, found.weakest]))
        change = value - operator(last)
        slopes = dot(steep, found.image), dot(weak, found.weakest)
        seen = _PerSample(*slopes, value - found.value, change, dot(change, unit(x - last)))
        return seen, jax.tree.map(jnp.square, seen)

    mean, square = inclusion.engine.mean(lambda sum_over: sum_over(powers), batch)
    return mean, jax.tree.map(lambda m, s: jnp.maximum(s - m**2, 0), mean, square)
