"""Control flow that stays shared between the members of a `vmap` sweep.

A loop whose condition differs between members must mask its whole carry at every iteration, and a
branch must run both sides. These helpers keep conditions, and so step counters, common to all.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxsolve._base.arrays import PyTree, select

Result = TypeVar("Result")


@custom_vmap
def any_member(flag: jax.Array) -> jax.Array:
    """Whether `flag` holds for any member of the enclosing sweeps; outside one, `flag`."""
    return flag


@any_member.def_vmap
def _any_member_vmap(size: int, batched: list[bool], flag: jax.Array) -> tuple[jax.Array, bool]:
    return any_member(jnp.any(flag)), False


def every_member(flag: jax.Array) -> jax.Array:
    return ~any_member(~flag)


@custom_vmap
def members_of(value: jax.Array) -> jax.Array:
    """How many copies of `value` the enclosing sweeps hold. XLA sees a constant."""
    return jnp.float32(1)


members_of.def_vmap(lambda size, batched, value: (size * members_of(value), False))


def when(due: jax.Array, compute: Callable[[], Result], otherwise: Result) -> Result:
    """`compute()` if it is due. A sweep runs it only when it is due for some member."""
    return jax.lax.cond(
        any_member(due), lambda: select(due, compute(), otherwise), lambda: otherwise
    )


@custom_vmap
def unless_stopped(amount: jax.Array, running: jax.Array) -> jax.Array:
    """An amount of work, or zero for a member that has stopped and would hold up the others.

    An amount that is the same for the whole sweep stays so, since it is done in any case. Outside
    a sweep nothing runs once it has stopped, so there the amount is unchanged too.
    """
    return amount


@unless_stopped.def_vmap
def _unless_stopped_vmap(
    size: int, batched: list[bool], amount: jax.Array, running: jax.Array
) -> tuple[jax.Array, bool]:
    if not batched[0]:
        return unless_stopped(amount, jnp.any(running, axis=0)), False
    running = jnp.broadcast_to(running, amount.shape)
    return unless_stopped(jnp.where(running, amount, 0), running), True


def with_sweep_size(function: Callable[[PyTree, int], Result], operands: PyTree) -> Result:
    """`function(operands, members)`, where the enclosing sweeps have `members` members in all.

    `vmap` comes to a compiled function after it is traced, so `function` is traced again then. It
    must close over no traced value. Reverse mode cannot pass through a custom batching rule, so
    derivatives are those of `function(operands, 1)`.
    """

    def counted(function: Callable[[PyTree, int], Result], members: int) -> Callable:
        call = custom_vmap(lambda operands: function(operands, members))

        @call.def_vmap
        def rule(size: int, batched: list[PyTree], operands: PyTree) -> tuple[Result, PyTree]:
            def swept(operands: PyTree, members: int) -> Result:
                return vmap_batched(lambda each: function(each, members), size, batched)(operands)

            return all_batched(counted(swept, members * size)(operands))

        return call

    call = eqx.filter_custom_jvp(lambda operands: counted(function, 1)(operands))
    call.def_jvp(partial(eqx.filter_jvp, lambda operands: function(operands, 1)))
    return call(operands)


def vmap_batched(function: Callable, size: int, batched: list[PyTree]) -> Callable:
    """`function`, mapped over the arguments that a `custom_vmap` rule is told are `batched`."""
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    return jax.vmap(function, axes, axis_size=size)


def all_batched(results: Result) -> tuple[Result, PyTree]:
    """What a `custom_vmap` rule returns for `results` that all have the sweep's axis."""
    return results, jax.tree.map(lambda _: True, results)
