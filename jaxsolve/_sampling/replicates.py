"""The means of a batch's independent replicates, whose scatter gives the error of its mean."""

from functools import partial

import jax
import jax.numpy as jnp

from jaxsolve._base.arrays import PyTree
from jaxsolve._base.backend import on_cpu
from jaxsolve._numerics.sums import add_compensated, empty_sum
from jaxsolve._sampling.engine import Engine, Summand, at_sample
from jaxsolve._sampling.lanes import with_samples_last
from jaxsolve._sampling.sources import Batch

_LANES = 64  # samples in a chunk; more pad small batches, and have XLA call on its threads


def replicate_means(engine: Engine, summand: Summand, batch: Batch, count: int) -> jax.Array:
    """A row for each of `count` replicates, which share the size of `batch` equally."""
    size = jax.lax.div(jnp.asarray(batch.size, jnp.int32), jnp.int32(count))
    replicate = batch._replace(size=size, is_large=True).replicate

    def mean(number: jax.Array) -> jax.Array:
        return engine.mean(summand, replicate(number))

    numbers = jnp.arange(count, dtype=jnp.int32)
    if not on_cpu():
        return jax.vmap(mean)(numbers)
    if engine.devices is not None or not engine.chunks.is_narrow:
        return jax.lax.map(mean, numbers)

    depth = max(_LANES // count, 1)

    # With the replicates along a CPU's vectors, they share each Sobol point, and their sums never
    # cross lanes.
    def samples_at(index: jax.Array) -> PyTree:
        return jax.vmap(lambda number: engine.sample(replicate(number), index))(numbers)

    @jax.jit  # so that it is traced once, for its shape too
    def chunk(first: jax.Array) -> jax.Array:
        index = first + jnp.arange(depth, dtype=jnp.int32)
        samples = jax.vmap(samples_at)(jnp.minimum(index, size - 1))
        samples = jax.tree.map(partial(with_samples_last, axes=2), samples)
        values = jax.vmap(jax.vmap(lambda sample: summand(at_sample(sample))))(samples)
        return jnp.moveaxis(jnp.where((index < size)[:, None, None], values, 0), 2, 0).sum(axis=1)

    def add_chunk(carry: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
        first, (total, excess) = carry
        return first + depth, add_compensated(total, excess, chunk(first))

    start = jnp.int32(0), empty_sum(jax.eval_shape(chunk, jnp.int32(0)))
    _, (total, _) = jax.lax.while_loop(lambda carry: carry[0] < size, add_chunk, start)
    return total.T / jnp.maximum(size, 1).astype(total.dtype)
