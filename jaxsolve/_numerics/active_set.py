"""The primal-dual active-set method: quick on a regular problem, and with no safeguard.

It compares nothing across entries, and no point with a value, so it needs no common units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsolve._base.arrays import Scalar, Vector
from jaxsolve._numerics.complementarity import Affine, Bounds, Factors

_MOST_GUESSES = 12  # beyond which they most likely cycle


class ActiveSet(NamedTuple):
    """A guess of the solution's active set, and what the last solve gave.

    Attributes:
        sides: −1 for an entry at its lower bound, 1 at its upper, and 0 between them.
        point: The model's solution, if the guess `is_confirmed`.
        slack: How far an entry between its bounds is from them; for any other, its multiplier.
        factors: Those of Newton's matrix.
    """

    sides: Vector
    point: Vector
    slack: Vector
    factors: Factors
    is_confirmed: Scalar
    guesses: Scalar


def active_set_method(model: Affine, bounds: Bounds, *, is_bounded: bool = True) -> ActiveSet:
    """Unless some entry `is_bounded`, there is nothing to guess, and so no loop to compile."""
    (matrix, start, value), (lower, upper, is_dual) = model, bounds
    # Only the choice of pivots depends on these units.
    sizes = jnp.abs(jnp.diag(matrix))
    units = jnp.where(sizes > 0, jax.lax.rsqrt(sizes), 1)

    def in_roles(point: Vector, value: Vector) -> tuple[Vector, Vector]:
        """What the bounds hold, and the force with which they do."""
        return jnp.where(is_dual, -value, point), jnp.where(is_dual, -point, value)

    def improve(last: ActiveSet) -> ActiveSet:
        sides, is_between = last.sides, last.sides == 0
        is_free, bound = is_between != is_dual, jnp.where(sides < 0, lower, upper)
        bound = jnp.where(is_between, 0, bound)
        factors = Factors.of(matrix, jnp.where(is_free, 0, 1 / units), jnp.where(is_free, units, 0))
        step = factors.solve(jnp.where(is_free, -(value + bound) * units, (bound - start) / units))
        point = jnp.where(is_free, start + step, bound)
        held, force = in_roles(point, value + jnp.sum(matrix * step[None], axis=1))
        slack = jnp.where(is_between, jnp.minimum(held - lower, upper - held), -sides * force)
        slack = jnp.where(lower == upper, jnp.inf, slack)
        changed = jnp.where(is_between, jnp.where(held < lower, -1, 1), 0).astype(sides.dtype)
        is_confirmed = jnp.all((slack >= 0) & jnp.isfinite(step))
        sides = jnp.where(slack < 0, changed, sides)
        return ActiveSet(sides, point, slack, factors, is_confirmed, last.guesses + 1)

    def goes_on(last: ActiveSet) -> Scalar:
        return ~last.is_confirmed & (last.guesses < _MOST_GUESSES)

    zeros = jnp.zeros_like(start)
    blank = Factors(jnp.zeros_like(matrix), zeros.astype(jnp.int32), zeros, zeros + 1)
    first = ActiveSet(zeros, zeros, zeros, blank, jnp.asarray(False), jnp.int32(0))
    if not is_bounded:
        return improve(first)
    sides = _first_guess(*in_roles(start, value), bounds)
    return jax.lax.while_loop(goes_on, improve, first._replace(sides=sides))


def _first_guess(held: Vector, force: Vector, bounds: Bounds) -> Vector:
    """The start decides; and where it is on a bound or a kink, the operator does."""
    lower, upper, is_dual = bounds
    beyond = jnp.sign(held - jnp.clip(held, lower, upper))
    is_pressed = jnp.where(force > 0, held <= lower, held >= upper)
    sides = jnp.where(force == 0, beyond, jnp.where(is_dual | is_pressed, -jnp.sign(force), 0))
    return jnp.where(lower == upper, -1, sides)
