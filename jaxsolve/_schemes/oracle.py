"""A scheme's access to the problem during one step: batches, keys and counting are done here."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxsolve._base.arrays import Flag, PyTree, Size
from jaxsolve._base.count import Count
from jaxsolve._base.sweeps import any_member, unless_stopped
from jaxsolve._problem.inclusion import Inclusion
from jaxsolve._sampling.lanes import drawn_end_to_end
from jaxsolve._sampling.sources import Batch
from jaxsolve._sampling.streams import Purpose, Stream


class Weighted(NamedTuple):
    """The point of a step that `Averaged` takes, with the weight `factor · step_size^power`."""

    point: jax.Array
    step_size: ArrayLike
    factor: ArrayLike = 1.0


class Oracle:
    """The operator and the resolvent, on flat vectors, as one step of a scheme sees them.

    `mean`, `batch`, `charge` and `key` number their calls while the step is traced, so call them
    outside loops and branches. Inside one, use `evaluate` on a batch made beforehand.

    Attributes:
        step: The step count `k = 0, 1, 2, …`.
    """

    def __init__(
        self,
        inclusion: Inclusion,
        stream: Stream,
        step: jax.Array,
        count: Count,
        batch_size: Size = 1,
        running: Flag = True,
        budget: Count | None = None,
        samples: Sequence[PyTree] = (),
    ) -> None:
        self.step = step
        # The rest is for the library's own schemes, and may change between releases.
        self.inclusion = inclusion
        self._stream = stream
        self.count = count
        self.batch_size = batch_size
        self.running = running
        self.budget = budget  # the most that `count` may reach
        self._samples = samples  # of the step's first batches, if each is one that was drawn ahead
        self._drawn = dict.fromkeys(Purpose, 0)
        self.to_average: Weighted | None = None

    def mean(self, x: jax.Array) -> jax.Array:
        """`F̂(x)`: the mean of the operator over a fresh batch of the scheme's `batch_size`."""
        number, batch = self._drawn[Purpose.evaluation], self.batch()
        self.charge(batch)
        if number < len(self._samples):
            return self.inclusion.value(x, self._samples[number])
        return self.evaluate(x, batch)

    def resolvent(self, x: jax.Array, step_size: ArrayLike) -> jax.Array:
        """`J(x)`, the resolvent of the problem's terms at `step_size`."""
        is_random = any(term.is_random for term in self.inclusion.problem.terms)
        return self.inclusion.resolvent(x, step_size, self.key() if is_random else None)

    def into_domain(self, x: jax.Array) -> jax.Array:
        """The projection of `x` on the problem's set if that is exact, and otherwise `x`."""
        return self.inclusion.into_domain(x)

    def batch(self, size: Size | None = None) -> Batch:
        """A fresh batch, for `evaluate`; by default of the scheme's `batch_size`."""
        size, bound = (
            (self.batch_size, self.inclusion.batch_bound) if size is None else (size, None)
        )
        return self.inclusion.batch(self._fresh(Purpose.evaluation), if_running(self, size), bound)

    def evaluate(self, x: jax.Array, batch: Batch) -> jax.Array:
        """The mean of the operator over `batch`. The caller counts it, with `charge`."""
        return self.inclusion.mean(x, batch)

    def charge(self, batch: Batch, evaluations: Size = 1) -> None:
        """Count the samples of so many evaluations of `batch`."""
        self.count = self.count.add(batch.size, evaluations)

    def key(self) -> jax.Array:
        """A fresh key for the scheme's own draws."""
        return self._fresh(Purpose.scheme).key()

    def average_at(self, point: jax.Array, step_size: ArrayLike, factor: ArrayLike = 1.0) -> None:
        """Have `Averaged` take `point`, not the answer, with weight `factor·step_size^power`."""
        self.to_average = Weighted(point, step_size, factor)

    def _fresh(self, purpose: Purpose) -> Stream:
        self._drawn[purpose] += 1
        return self._stream.child(purpose, self._drawn[purpose] - 1, self.step)


def numbered_stream(oracle: Oracle, number: jax.Array) -> Stream:
    """A stream that is the same at every step for which `number` is."""
    return oracle.batch().stream.child(Purpose.numbered, 0, number - oracle.step)


def single_samples(
    inclusion: Inclusion, stream: Stream, steps: jax.Array, count: int
) -> list[PyTree]:
    """What the first `count` calls of `mean` would draw at each of `steps`, in batches of one."""

    def sample(number: int, step: jax.Array) -> PyTree:
        batch = Batch(stream.child(Purpose.evaluation, number, step), 1)
        return inclusion.engine.sample(batch, 0)

    tables = [jax.vmap(partial(sample, number))(steps) for number in range(count)]
    return jax.tree.map(drawn_end_to_end, tables)


def evaluate_if(
    oracle: Oracle, wanted: jax.Array, x: jax.Array, batch: Batch, *, otherwise: jax.Array
) -> jax.Array:
    """`evaluate` and `charge`, if that is wanted. A sweep skips it when no member wants it."""
    oracle.charge(batch, wanted)
    return jax.lax.cond(
        any_member(wanted & oracle.running),
        lambda: jnp.where(wanted, oracle.evaluate(x, batch), otherwise),
        lambda: otherwise,
    )


def if_running(oracle: Oracle, amount: Size) -> Size:
    """An amount of work, cut to nothing for a member of a sweep that has stopped."""
    if oracle.running is True or isinstance(amount, int):
        return amount
    return unless_stopped(jnp.asarray(amount), oracle.running)
