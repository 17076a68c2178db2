"""Counting exactly past 2³² when JAX offers only 32-bit integers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsolve._base.arrays import Size, is_traced

_LARGEST = 2**62


def multiply_high(a: jax.Array, b: jax.Array | np.uint32) -> jax.Array:
    """The upper 32 bits of the product of two uint32 values."""
    a_low, a_high, b_low, b_high = a & 0xFFFF, a >> 16, b & 0xFFFF, b >> 16
    middle = a_high * b_low + (a_low * b_low >> 16)
    return a_high * b_high + (middle >> 16) + (a_low * b_high + (middle & 0xFFFF) >> 16)


class Count(NamedTuple):
    """A natural number as two uint32 words."""

    high: jax.Array | np.uint32
    low: jax.Array | np.uint32

    @staticmethod
    def of(value: ArrayLike) -> "Count":
        """The floor of a non-negative number, which may be infinite or traced."""
        if not is_traced(value):
            high, low = divmod(int(min(np.asarray(value).item(), _LARGEST)), 2**32)
            return Count(np.uint32(high), np.uint32(low))
        number = jnp.asarray(value)
        if jnp.issubdtype(number.dtype, jnp.integer) and number.dtype.itemsize <= 4:
            return Count(np.uint32(0), number.astype(jnp.uint32))
        number = jnp.minimum(number.astype(float), float(_LARGEST))
        words = jnp.floor(number / 2.0**32)
        return Count(words.astype(jnp.uint32), (number - words * 2.0**32).astype(jnp.uint32))

    def add(self, amount: Size, times: Size = 1) -> "Count":
        """This count plus `amount · times`, each of which fits 32 bits."""
        amount, high = jnp.asarray(amount).astype(jnp.uint32), self.high
        if not (isinstance(times, int) and times == 1):
            times = jnp.asarray(times).astype(jnp.uint32)
            amount, high = amount * times, high + multiply_high(amount, times)
        low = self.low + amount
        return Count(high + (low < amount).astype(jnp.uint32), low)

    def plus(self, other: "Count") -> "Count":
        return self._replace(high=self.high + other.high).add(jnp.asarray(other.low))

    def since(self, earlier: "Count") -> "Count":
        borrow = jnp.asarray(self.low < earlier.low, jnp.uint32)
        return Count(self.high - earlier.high - borrow, self.low - earlier.low)

    def at_most(self, limit: "Count") -> jax.Array:
        high = jnp.asarray(self.high)
        return (high < limit.high) | ((high == limit.high) & (self.low <= limit.low))

    def as_float(self) -> jax.Array:
        return jnp.asarray(self.high).astype(float) * 2.0**32 + jnp.asarray(self.low).astype(float)
