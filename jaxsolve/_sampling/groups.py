"""The means of a batch's independent groups, whose scatter gives the error of its mean."""

import dataclasses
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp

from jaxsolve._base.arrays import PyTree, Size, Vector
from jaxsolve._base.backend import on_cpu
from jaxsolve._numerics.sums import add_compensated, empty_sum
from jaxsolve._sampling.engine import Engine, Summand, at_sample
from jaxsolve._sampling.sources import Batch

_DEPTH = 8  # samples of each group in a chunk: one vector; XLA's code for more is often slower


@dataclasses.dataclass(frozen=True)
class Groups:
    """The batches `numbered(0), …, numbered(count − 1)`, of which none is larger than the first."""

    numbered: Callable[[Size], Batch]
    count: int

    @staticmethod
    def replicates(batch: Batch, count: int) -> "Groups":
        """Independent copies that share the size of `batch` equally."""
        size = jax.lax.div(jnp.asarray(batch.size, jnp.int32), jnp.int32(count))
        return Groups(batch._replace(size=size, is_large=True).replicate, count)

    @property
    def numbers(self) -> jax.Array:
        return jnp.arange(self.count, dtype=jnp.int32)

    @property
    def sizes(self) -> jax.Array:
        return jax.vmap(lambda number: jnp.asarray(self.numbered(number).size))(self.numbers)


def map_batches(engine: Engine, function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`vmap(function)(inputs)`, but in a loop if one batch is as much as a CPU should hold."""
    return jax.lax.map(function, inputs) if _takes_turns(engine) else jax.vmap(function)(inputs)


def _takes_turns(engine: Engine) -> bool:
    return on_cpu() and (engine.devices is not None or not engine.chunks.is_narrow)


def group_means(
    engine: Engine, summand_at: Callable[[Vector], Summand], z: jax.Array, groups: Groups
) -> jax.Array:
    """A row for each group: the mean of `summand_at(z)`, where `z` may have a row for each too."""

    def mean(number: jax.Array) -> jax.Array:
        return engine.mean(summand_at(z if z.ndim == 1 else z[number]), groups.numbered(number))

    if not on_cpu():
        return jax.vmap(mean)(groups.numbers)
    # Side by side, neighbouring samples could not share their blocks of random bits.
    if engine.chunks.paired or _takes_turns(engine):
        return jax.lax.map(mean, groups.numbers)
    return _side_by_side(engine, summand_at, z, groups)


def _side_by_side(
    engine: Engine, summand_at: Callable[[Vector], Summand], z: jax.Array, groups: Groups
) -> jax.Array:
    """A few samples of every group in each chunk, so that small groups share its overhead."""
    sizes, most = groups.sizes, groups.numbered(0).size

    def value(z: Vector, number: jax.Array, index: jax.Array) -> Vector:
        batch = groups.numbered(number)
        return summand_at(z)(at_sample(engine.sample(batch, batch.start + index)))

    @jax.jit  # so that it is traced once, for its shape too
    def chunk(first: jax.Array) -> jax.Array:
        index = first + jnp.arange(_DEPTH, dtype=jnp.int32)
        of_all = jax.vmap(jax.vmap(value, (None, None, 0)), (0 if z.ndim > 1 else None, 0, None))
        values = of_all(z, groups.numbers, jnp.minimum(index, most - 1))
        is_used = index[None] < sizes[:, None]
        return _sum_over_depth(jnp.moveaxis(jnp.where(is_used[..., None], values, 0), 2, 0))

    def add_chunk(carry: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
        first, (total, excess) = carry
        return first + _DEPTH, add_compensated(total, excess, chunk(first))

    start = jnp.int32(0), empty_sum(jax.eval_shape(chunk, jnp.int32(0)))
    _, (total, _) = jax.lax.while_loop(lambda carry: carry[0] < most, add_chunk, start)
    return total.T / jnp.maximum(sizes, 1).astype(total.dtype)[:, None]


@jax.custom_jvp
def _sum_over_depth(values: jax.Array) -> jax.Array:
    return values.sum(axis=-1)


@_sum_over_depth.defjvp
def _term_by_term(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """XLA would hand a sum as large as a Jacobian's to a library, which fuses with nothing."""
    return _sum_over_depth(*primals), reduce(jnp.add, jnp.unstack(*tangents, axis=-1))
