"""The loop that takes the steps, in the form that suits the backend and the scheme's settings."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsolve._base.arrays import PyTree, row_at, select
from jaxsolve._base.backend import on_cpu
from jaxsolve._base.loops import repeat
from jaxsolve._base.programs import depends_on
from jaxsolve._base.sweeps import every_member, members_of
from jaxsolve._problem.inclusion import Inclusion, numbers_in
from jaxsolve._sampling.streams import Stream
from jaxsolve._schemes.base import Scheme, innermost, specialized, with_tables
from jaxsolve._schemes.oracle import single_samples
from jaxsolve._schemes.state import State

AHEAD = 64  # steps whose single samples are drawn at once, so as to fill the vectors and the cores
_LARGEST_TABLE = 2**19  # numbers so drawn by a whole sweep; more would leave the cache
_SMALL = 64  # variables, up to which a step's overhead shows beside its arithmetic


class InnerLoop(NamedTuple):
    """`step`, from `start` for as long as it `may_step`. It takes any samples drawn ahead."""

    inclusion: Inclusion
    stream: Stream
    step: Callable[[Scheme, State, Sequence[PyTree]], State]
    may_step: Callable[[State], jax.Array]
    start: State

    def run(self, scheme: Scheme, length: int, *, is_long: bool) -> State:
        """In blocks of `length` steps. The loop `is_long` if it may take `AHEAD` steps.

        On a CPU a small sampled problem gets other loops, for a plain scheme.
        """
        inclusion = self.inclusion
        is_small = on_cpu() and inclusion.size <= _SMALL and inclusion.engine.devices is None
        found = specialized(scheme) if is_small and inclusion.is_sampled else None
        if found is None:
            return self._in_blocks(scheme, length)
        plain, is_plain = found
        plain_loop = partial(self._in_blocks, plain, length)
        if is_long and inclusion.engine.chunks.is_narrow and inclusion.rows is None:
            numbers = AHEAD * innermost(plain).evaluations * numbers_in(inclusion.sample_shapes)
            fits = members_of(self.start.iterate.x) * numbers <= _LARGEST_TABLE
            ahead = partial(self._drawing_ahead, plain)
            plain_loop = partial(jax.lax.cond, fits, ahead, plain_loop)
        return jax.lax.cond(
            every_member(is_plain), plain_loop, partial(self._in_blocks, scheme, length)
        )

    def _in_blocks(self, scheme: Scheme, length: int) -> State:
        def step(state: State) -> State:
            return self.step(scheme, state, ())

        def block(state: State) -> State:
            return repeat(length, lambda _, old: select(self.may_step(old), step(old), old), state)

        return jax.lax.while_loop(self.may_step, step if length == 1 else block, self.start)

    def _drawing_ahead(self, scheme: Scheme) -> State:
        def block(first: State) -> State:
            steps = first.step + jnp.arange(AHEAD, dtype=jnp.int32)
            count = innermost(scheme).evaluations
            table = single_samples(self.inclusion, self.stream, steps, count)
            # One power in a schedule, taken alone, would double a step's time.
            tabulated = with_tables(scheme, steps, self.inclusion.dtype)

            def step(state: State) -> State:
                return self.step(tabulated, state, row_at(table, state.step - first.step))

            def goes_on(state: State) -> jax.Array:
                return self.may_step(state) & (state.step - first.step < AHEAD)

            return _at_least_once(goes_on, jax.jit(step), first)

        return jax.lax.while_loop(self.may_step, block, self.start)


def _at_least_once(
    goes_on: Callable[[State], jax.Array], step: Callable[[State], State], start: State
) -> State:
    """A `while_loop`, with its last step outside if the counters alone can tell which that is.

    The others then need not store what a step does not read, such as the answer.
    """

    def is_not_last(state: State) -> jax.Array:
        return goes_on(step(state))

    if depends_on(lambda new: is_not_last(dataclasses.replace(start, iterate=new)), start.iterate):
        return jax.lax.while_loop(goes_on, step, start)
    return step(jax.lax.while_loop(is_not_last, step, start))
