"""Any problem as `0 ∈ F(z) + A(z)` on one flat vector, with one resolvent."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial, wraps

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxsolve._base.arrays import PyTree, Size, select
from jaxsolve._base.checks import Requirement, requirements_in
from jaxsolve._base.forward_mode import has_custom_vjp, with_forward_mode
from jaxsolve._base.layout import Layout, as_variables, layout_like
from jaxsolve._problem.inspection import checked_programs, sparse_chunks
from jaxsolve._problem.lift import Block, Multipliers, kept_position
from jaxsolve._problem.one_sample import limits_at, trace_one_sample
from jaxsolve._problem.problem import Problem, with_quasi_random
from jaxsolve._problem.recourse import TwoStage
from jaxsolve._sampling.devices import Devices
from jaxsolve._sampling.engine import Chunks, Engine, Summand, SumOver, at_sample
from jaxsolve._sampling.groups import Groups, group_means
from jaxsolve._sampling.quasi import QuasiGenerator
from jaxsolve._sampling.sources import (
    Batch,
    Dataset,
    FixedSample,
    StratifiedRows,
)
from jaxsolve._sampling.sparse_rows import is_sparse_rows
from jaxsolve._sampling.streams import Stream
from jaxsolve._terms.base import Term
from jaxsolve._terms.composed import Composed, check_linear, image
from jaxsolve.prox import Conjugate
from jaxsolve.sets import NonNegative


def _differentiable_both_ways(method: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Jacobians are formed in forward mode, which a user's `custom_vjp` would refuse."""

    @wraps(method)
    def call(self: "Inclusion", z: jax.Array, *args: PyTree, **options: PyTree) -> jax.Array:
        if not self.has_custom_vjp:
            return method(self, z, *args, **options)
        return with_forward_mode(lambda z: method(self, z, *args, **options), z)

    return call


class Inclusion:
    """The view that schemes and diagnostics take of a problem, made anew in every trace.

    `z` is `x`, followed by the multipliers of the lift if the problem needs one.

    Args:
        problem: The problem.
        layout: The layout of `x`.
        batch_bound: A static bound on the scheme's `batch_size`, if its loops should have one.
        devices: The devices that share each batch; by default those that hold a sharded `Dataset`.
    """

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        *,
        batch_bound: int | None = None,
        devices: Devices | None = None,
    ) -> None:
        if layout.size == 0:
            raise ValueError("`x0` holds no variables: it needs at least one float.")
        self.problem = problem
        self.has_custom_vjp = False
        self.batch_bound = batch_bound
        self.checks_domain = False
        self.dtype = layout.dtype
        self.kept = kept_position(problem.terms)
        self.primal = Block(0, layout, None if self.kept is None else problem.terms[self.kept])
        self.size = layout.size
        self.fixed = problem.sampler if isinstance(problem.sampler, FixedSample) else None
        self.duals = {
            position: self._new_block(
                jax.eval_shape(partial(self.image, position), self._zeros(layout.size)),
                Conjugate(term.term if isinstance(term, Composed) else term),
            )
            for position, term in enumerate(problem.terms)
            if position != self.kept
        }
        source, (sample, value, limits) = trace_one_sample(problem, layout)
        self.sample_shapes = sample
        self.prices = None if limits is None else self._new_block(limits, NonNegative())
        self.blocks = [self.primal, *self.duals.values(), *([self.prices] if self.prices else [])]
        width = max(numbers_in(sample), numbers_in((value, limits)))
        chunks = Chunks.choose(width, source, problem.chunk_size)
        self.second_stage = 0  # its unknowns
        if isinstance(problem.operator, TwoStage):
            self.second_stage = problem.operator.unknowns(layout, sample, problem.args)
            chunks = Chunks.for_dense_solves(self.second_stage, problem.chunk_size)
        else:
            chunks = sparse_chunks(self, source) or chunks
        devices = devices or Devices.of(None, source)
        self.engine = Engine(source, problem.args, chunks, devices=devices)
        self.has_custom_vjp = any(map(has_custom_vjp, checked_programs(self)))

    @property
    def is_sampled(self) -> bool:
        return self.problem.is_sampled

    @property
    def is_quasi_random(self) -> bool:
        """Whether the samples of a batch depend on each other."""
        return isinstance(self.engine.source, QuasiGenerator | StratifiedRows)

    @property
    def is_lifted(self) -> bool:
        return len(self.blocks) > 1

    @property
    def rows(self) -> int | None:
        """How many rows there are, if samples are drawn from a `Dataset`."""
        return self.problem.sampler.size if isinstance(self.problem.sampler, Dataset) else None

    def checking_domain(self) -> "Inclusion":
        """A copy whose `F` is NaN wherever a cost is not finite, whatever its gradient there."""
        other = copy.copy(self)
        other.checks_domain = True
        return other

    def for_whole_sums(self) -> "Inclusion":
        """A copy whose chunks suit Jacobians over all the rows of a `Dataset`."""
        if not (isinstance(self.engine.source, Dataset) and self.engine.chunks.is_narrow):
            return self
        other = copy.copy(self)
        other.engine = dataclasses.replace(self.engine, chunks=Chunks.for_jacobians(self.size))
        return other

    def at_barrier(self, barrier: jax.Array) -> "Inclusion":
        """A copy whose second stages stop on their central paths."""
        other, operator = copy.copy(self), self.problem.operator
        assert isinstance(operator, TwoStage)
        other.problem = eqx.tree_at(
            lambda p: p.operator, self.problem, operator.at_barrier(barrier)
        )
        return other

    def with_quasi_random(self) -> "Inclusion":
        """The same problem, with its sampler in `QuasiRandom`."""
        if self.is_quasi_random or not self.is_sampled:
            return self
        layout, devices = self.primal.layout, self.engine.devices
        return Inclusion(with_quasi_random(self.problem), layout, devices=devices)

    def requirements(self) -> Iterator[Requirement]:
        yield from requirements_in((self.problem.terms, self.problem.recourse))
        for term in self.problem.terms:
            if isinstance(term, Composed):
                x = self.primal.read(self._zeros(self.size))
                yield check_linear(term, x), "The `linear_map` of Composed must be linear."

    def batch(self, stream: Stream, size: Size, bound: int | None = None) -> Batch:
        """A fresh batch; for a deterministic problem, the one batch that it has."""
        if self.fixed is not None:
            return Batch(self.fixed.stream, self.fixed.size, in_order=self.fixed.in_order)
        return Batch(stream, size if self.is_sampled else 1, bound=bound)

    def best_batch(self, stream: Stream, size: Size) -> Batch:
        """The most accurate batch of at most `size`: every row once, if there are no more rows."""
        if self.rows is None:
            return self.batch(stream, size)
        least = min if isinstance(size, int) else jnp.minimum
        return Batch(stream, least(size, self.rows), in_order=size >= self.rows)

    def group(self, batch: Batch, number: Size, count: int) -> Batch:
        """One of `count` nearly equal groups that stand for `batch`, with independent errors."""
        part = batch.part(number, count)
        if not self.is_quasi_random or batch.in_order is True:
            return part
        start = select(batch.in_order, part.start, batch.start)
        return part.replicate(number)._replace(start=start)

    def groups(self, batch: Batch, count: int) -> Groups:
        return Groups(partial(self.group, batch, count=count), count)

    def mean(self, z: jax.Array, batch: Batch) -> jax.Array:
        """`F(z)`, averaged over `batch`."""
        return self.complete(z, self.sampled_mean(z, batch))

    def sampled_mean(self, z: jax.Array, batch: Batch) -> jax.Array:
        """`sampled_part`, averaged over `batch`."""
        return self.engine.mean(self._summand(z), batch)

    def group_means(self, z: jax.Array, groups: Groups) -> jax.Array:
        """`sampled_part`, averaged over each of the `groups`. `z` may have a row for each."""
        return group_means(self.engine, self._summand, z, groups)

    def value(self, z: jax.Array, sample: PyTree) -> jax.Array:
        """`F(z)` at one sample."""
        return self.complete(z, self.sampled_part(z, at_sample(sample)))

    @_differentiable_both_ways
    def sampled_part(self, z: jax.Array, sum_over: SumOver) -> jax.Array:
        """What in `F` depends on the sample: `F(x) + ∇g(x)ᵀμ`, followed by `−g(x)`."""
        x, operator, args = z[self.primal.entries], self.problem.operator, self.problem.args
        costs, value = operator.with_costs(self.primal.layout, x, args, sum_over)
        if self.checks_domain and costs.size:
            value = jnp.where(jnp.all(jnp.isfinite(costs)), value, jnp.nan)
        return self.with_constraints(z, value, sum_over)

    def with_constraints(self, z: jax.Array, value: jax.Array, sum_over: SumOver) -> jax.Array:
        """`sampled_part`, from the operator's own `value`."""
        x, layout, prices = z[self.primal.entries], self.primal.layout, self.prices
        if prices is None:
            return value
        limits, pull_back = jax.vjp(
            lambda x: sum_over(
                lambda sample: prices.layout.flatten(limits_at(self.problem, layout, x, sample))
            ),
            x,
        )
        (weighted_gradient,) = pull_back(jnp.maximum(z[prices.entries], 0))
        return jnp.concatenate([value + weighted_gradient, -limits])

    @_differentiable_both_ways
    def complete(self, z: jax.Array, sampled: jax.Array) -> jax.Array:
        """`F(z)` from the mean of its sampled part."""
        if not self.duals:
            return sampled
        size = self.primal.layout.size

        def images(x: jax.Array) -> jax.Array:
            flat = [block.layout.flatten(self.image(i, x)) for i, block in self.duals.items()]
            return jnp.concatenate(flat)

        mapped, transpose = jax.vjp(images, z[:size])
        (coupling,) = transpose(z[size : size + mapped.size])
        return jnp.concatenate([sampled[:size] + coupling, -mapped, sampled[size:]])

    @_differentiable_both_ways
    def resolvent(
        self, z: jax.Array, step_size: ArrayLike, key: jax.Array | None = None
    ) -> jax.Array:
        """`J(z)`. With no key, a random term gives way to the term that it stands for.

        `step_size` may be a vector like `z`, constant wherever `Block.pooled` makes it so.
        """
        step = jnp.asarray(step_size).astype(self.dtype)

        def resolve(block: Block) -> jax.Array:
            is_random = block.term is not None and block.term.is_random
            if block.term is not None and key is None:
                block = block._replace(term=block.term.derandomized())
            own = step[block.entries] if step.ndim else step
            return block.resolve(z[block.entries], own, key if is_random else None)

        return jnp.concatenate([resolve(block) for block in self.blocks])

    def into_domain(self, z: jax.Array) -> jax.Array:
        """`z` with `x` projected on the kept set, if that has an exact projection."""
        layout, term = self.primal.layout, self.primal.term
        if term is None:
            return z
        x = layout.flatten(term.into_domain(self.primal.read(z)))
        return jnp.concatenate([x, z[layout.size :]])

    def lift(self, x: jax.Array, multipliers: Multipliers | None = None) -> jax.Array:
        """`z` for a flat `x`. Multipliers that are not given are zero."""
        if multipliers is None:
            return jnp.concatenate([x, self._zeros(self.size - x.size)])
        if not isinstance(multipliers, Multipliers):
            raise TypeError("`multipliers` must be `sol.multipliers` or a js.Multipliers.")
        if self.duals and len(multipliers.terms) != len(self.problem.terms):
            raise ValueError("`multipliers.terms` must hold one entry for each of the terms.")
        given = [(multipliers.terms[i], f"`multipliers.terms[{i}]`") for i in self.duals]
        given += [(multipliers.constraints, "`multipliers.constraints`")] if self.prices else []
        pieces = [
            block.layout.flatten(as_variables(value, name), name)
            for block, (value, name) in zip(self.blocks[1:], given, strict=True)
        ]
        return jnp.concatenate([x, *pieces])

    def multipliers(self, z: jax.Array, kept: jax.Array) -> Multipliers:
        """The multipliers in `z`. That of the kept term is not there, but heads `kept`."""
        terms = tuple(
            self.primal.read(kept) if position == self.kept else self.duals[position].read(z)
            for position in range(len(self.problem.terms))
        )
        return Multipliers(terms, self.prices.read(jnp.maximum(z, 0)) if self.prices else None)

    def _summand(self, z: jax.Array) -> Summand:
        """`sampled_part` at `z`; for devices, as a PyTree of the arrays that each must be sent."""
        if self.engine.devices is None or self.engine.source is None:
            return partial(self.sampled_part, z)

        def on_device(problem: Problem, z: jax.Array, sum_over: SumOver) -> jax.Array:
            local = copy.copy(self)
            local.problem = problem
            return local.sampled_part(z, sum_over)

        without_rows = eqx.tree_at(lambda problem: problem.sampler, self.problem, None)
        return jax.tree_util.Partial(on_device, without_rows, z)

    def _zeros(self, size: int) -> jax.Array:
        return jnp.zeros(size, self.dtype)

    def _new_block(self, shapes: PyTree, term: Term) -> Block:
        block = Block(self.size, layout_like(shapes, self.dtype), term)
        self.size += block.layout.size
        return block

    def image(self, position: int, x: jax.Array) -> PyTree:
        mapped = image(self.problem.terms[position], self.primal.layout.unflatten(x))
        return jax.tree.map(lambda leaf: leaf if _is_float(leaf) else None, mapped)


def _is_float(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)


def numbers_in(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes, is_leaf=is_sparse_rows))
