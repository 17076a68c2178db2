"""Independent streams of randomness, all derived from the user's one key."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsolve._sampling.sobol import hash_pair, jitter, reverse, scramble
from jaxsolve._sampling.threefry import Word, sample_key, threefry

_OWN_COUNTER = (np.uint32(0x6A61_7873), np.uint32(0))  # one that `jax.random.split` never uses
_STRIDES = (np.uint32(0x9E37_79B9), np.uint32(0x7F4A_7C15))  # 2⁶⁴ over the golden ratio


class Purpose(enum.IntEnum):
    """Keeps streams apart."""

    evaluation = 1 << 24
    scheme = 1 << 25
    check = 1 << 26
    fixed_sample = 1 << 27
    numbered = 1 << 28


class Stream(NamedTuple):
    """A 64-bit key."""

    k0: Word
    k1: Word

    @staticmethod
    def of(key: jax.Array | None) -> "Stream":
        """The stream of a key that `check_key` has passed."""
        if key is None:
            return Stream(np.uint32(0), np.uint32(0))
        words = jax.random.key_data(key) if _is_typed(key) else key
        if words.shape == (4,):
            # Not by drawing bits: under `vmap`, an `rbg` key draws from the first key alone.
            return Stream(*threefry(*words))
        if words.shape != (2,):
            words = jax.random.bits(key, (2,), jnp.uint32)
        return Stream(*threefry(*words, *_OWN_COUNTER))

    def child(self, purpose: Purpose, number: ArrayLike = 0, step: ArrayLike = 0) -> "Stream":
        """The `number`-th stream that `step` uses for `purpose`.

        Threefry gives independent streams for any distinct keys, consecutive ones too. So the
        user's key is hashed once, to keep it far from any other, and a step only adds to it.
        """
        number, step = (jnp.asarray(value).astype(jnp.uint32) for value in (number, step))
        return Stream(self.k0 + (number + np.uint32(purpose)), self.k1 + step)

    def replicate(self, number: ArrayLike) -> "Stream":
        """The stream of the `number`-th independent scramble, far from those of other steps."""
        number = jnp.asarray(number).astype(jnp.uint32)
        return Stream(self.k0 + number * _STRIDES[0], self.k1 + number * _STRIDES[1])

    def key(self, pair: ArrayLike = 0, word: ArrayLike = 0) -> jax.Array:
        """The fusable key of sample `2·pair + word`."""
        return sample_key(*self, pair, word)

    def block(self, index: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """64 random bits for sample `index`."""
        return threefry(*self, jnp.asarray(index).astype(jnp.uint32), np.uint32(0))

    def stratified_block(self, index: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """Likewise, but as fractions the first 2ᵐ fall one in each interval of length 2⁻ᵐ."""
        index = jnp.asarray(index).astype(jnp.uint32)
        first, second = map(jnp.asarray, self)
        high, low = (hash_pair(first, second, jnp.uint32(word)) for word in (1, 2))
        return reverse(scramble(index, *high)), jitter(index, *low)

    def standard_key(self, index: ArrayLike) -> jax.Array:
        """A key of JAX's own kind for sample `index`: slower, but `poisson` takes no other."""
        return jax.random.wrap_key_data(jnp.stack(self.block(index)), impl="threefry2x32")


def check_key(key: object, *, needed: bool) -> None:
    """Raise unless `key` is one JAX key, typed or legacy, or is `None` and not needed."""
    if key is None:
        if needed:
            raise ValueError("`key` is needed for random draws: pass key=jax.random.key(0).")
        return
    if isinstance(key, jax.Array) and key.shape == () and _is_typed(key):
        return
    if not isinstance(key, jax.Array | np.ndarray) or not (
        _is_typed(key) or (key.dtype == np.uint32 and key.ndim > 0)
    ):
        raise TypeError(
            f"`key` must be a JAX key, but got {key!r}. Make one with jax.random.key(seed)."
        )
    if _is_typed(key) or key.shape not in ((2,), (4,)):
        raise ValueError(
            f"`key` must be one key, but has shape {key.shape}. Use jax.vmap to run with several."
        )


def _is_typed(key: jax.Array | np.ndarray) -> bool:
    return issubclass(key.dtype.type, jax.dtypes.prng_key)
