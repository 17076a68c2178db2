"""Storing `record(x)` along a run."""

import math
import os
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsolve._base.arrays import PyTree, is_number_list, row_at
from jaxsolve._problem.functions import tracing
from jaxsolve._schemes.state import State
from jaxsolve._solve.solution import History


class Recorder(eqx.Module):
    """Fills slot `i` of a history of `length` slots after step `(i + 1)·every`."""

    record: Callable[[PyTree], PyTree]
    every: int = eqx.field(static=True)
    length: int = eqx.field(static=True)

    def empty(self, state: State) -> History:
        entry = jax.eval_shape(lambda: self.entry(state))
        leaves = jax.tree.leaves(entry)
        needed = self.length * sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)
        if needed > _memory():
            raise ValueError(
                f"The history would take {needed / 1e9:,.1f} GB, more than the memory there is. "
                "Raise `record_every`, or have `record` return less."
            )
        return jax.tree.map(lambda v: jnp.full((self.length, *v.shape), jnp.nan, v.dtype), entry)

    def next_step(self, step: jax.Array) -> jax.Array:
        return (step // self.every + 1) * self.every

    def store(self, history: History, state: State, wanted: jax.Array) -> History:
        """Record `state` if it is `wanted` and its step is one to record."""
        if self.length == 0:
            return history
        slot = jnp.maximum(state.step // self.every - 1, 0)
        wanted &= (state.step == (slot + 1) * self.every) & (slot < self.length)

        def write(column: jax.Array, value: jax.Array) -> jax.Array:
            new = jnp.where(wanted, value, row_at(column, slot))
            return jax.lax.dynamic_update_index_in_dim(column, new, slot, 0)

        return jax.tree.map(write, history, self.entry(state))

    def entry(self, state: State) -> History:
        with tracing("record"):
            values = self.record(state.layout.unflatten(state.iterate.answer))
        values = jax.tree.map(_as_floats, values, is_leaf=is_number_list)
        return History(values, state.step.astype(float), state.samples)


def _as_floats(value: PyTree) -> jax.Array | None:
    """Floats can be padded with NaN. What is not a number, as in a recorded model, is dropped."""
    if not (eqx.is_array_like(value) or isinstance(value, list)):
        return None
    array = jnp.asarray(value)
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return None
    return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float)


def _memory() -> float:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf
