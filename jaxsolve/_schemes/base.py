"""What every scheme shares: its public interface, and all of a step that is not its recursion."""

import abc
import copy
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxsolve._base.arrays import Flag, PyTree, Size, norm
from jaxsolve._base.backend import on_cpu
from jaxsolve._base.checks import Checked, Requirement, all_hold
from jaxsolve._base.count import Count
from jaxsolve._base.dispatch import compiled
from jaxsolve._base.layout import Layout, as_variables
from jaxsolve._problem.inclusion import Inclusion
from jaxsolve._problem.problem import Problem, check_problem
from jaxsolve._sampling.engine import static_bound
from jaxsolve._sampling.streams import Stream, check_key
from jaxsolve._schemes.oracle import Oracle
from jaxsolve._schemes.settings import (
    NEUTRAL,
    Range,
    Setting,
    evaluate,
    setting_requirements,
    settings_of,
    tabulate,
)
from jaxsolve._schemes.state import Iterate, State, StepInfo


class Scheme(Checked):
    """An iterative method, as a pure step function over a PyTree state.

    A subclass writes its recursion in `advance`, on flat vectors, and defines `start` if it keeps
    memory. A field named `batch_size` sets the size of the batches that `oracle.mean` draws.

    Attributes:
        evaluations: How many batches a step evaluates, at the least.
        takes_random_terms: Whether the method converges with a resolvent that changes at random.
        takes_python_numbers: Whether `advance` may be given Python numbers for a `batch_size` of 1,
            an `inertia` of 0 and a `relaxation` of 1, so that the compiler can drop what they
            switch off. A subclass does not inherit this.
    """

    evaluations: ClassVar[int] = 1
    takes_random_terms: ClassVar[bool] = True
    takes_python_numbers: ClassVar[bool] = False

    def start(self, oracle: Oracle, x: jax.Array) -> Iterate:
        """The iterate before the first step. It evaluates nothing, since there is no key yet."""
        return Iterate(x, oracle.into_domain(x))

    @abc.abstractmethod
    def advance(self, oracle: Oracle, current: Iterate) -> Iterate:
        """One step of the recursion. The settings of `self` hold their values for this step."""

    def init(self, problem: Problem, x0: PyTree) -> State:
        """The state before the first step."""
        check_problem(problem)
        return _init(self, problem, as_variables(x0, "x0"))

    def step(
        self, problem: Problem, state: State, key: jax.Array | None = None
    ) -> tuple[State, StepInfo]:
        """One step, fit to be the body of a scan.

        The step count is folded into `key`, so one key may serve a whole run; the steps are then
        those that `solve` takes with that key.
        """
        check_problem(problem)
        check_key(key, needed=self.needs_key(problem))
        return _step(self, problem, state, key, batch_bound_of(self))

    def solution(self, state: State) -> PyTree:
        """The answer so far, in the shape of `x0`."""
        return state.layout.unflatten(state.iterate.answer)

    def requirements(self) -> Iterable[Requirement]:
        return setting_requirements(self)

    def check(self, problem: Problem) -> None:
        """Raise, naming a scheme that can, if this one cannot treat the problem."""

    def needs_key(self, problem: Problem) -> bool:
        """Whether a step on `problem` draws anything."""
        return problem.is_random

    def reserve(self, oracle: Oracle, current: Iterate) -> None:
        """Charge `oracle` with what the next step is sure to spend, and evaluate nothing.

        `solve` takes a step only if that fits in `max_samples`.
        """
        oracle.charge(oracle.batch(), self.evaluations)


def check_fit(scheme: Scheme, problem: Problem) -> None:
    """Raise if `scheme` cannot treat `problem`."""
    if not scheme.takes_random_terms and any(term.is_random for term in problem.terms):
        raise ValueError(
            f"{type(scheme).__name__} cannot treat a RandomProjection. Give it the whole set, or "
            "use Averaged(Extragradient(...)) with a diminishing step, as js.presets.r_seg does."
        )
    scheme.check(problem)


def first_state(scheme: Scheme, inclusion: Inclusion, x0: PyTree) -> State:
    layout, step = inclusion.primal.layout, jnp.int32(0)
    z = inclusion.lift(layout.flatten(x0))
    count = Count(jnp.uint32(0), jnp.uint32(0))
    oracle = Oracle(inclusion, Stream.of(None), step, count)
    iterate = at_step(scheme, step, inclusion.dtype).start(oracle, z)
    return State(iterate, step, count, inclusion.into_domain(z), layout)


def next_state(
    scheme: Scheme,
    inclusion: Inclusion,
    state: State,
    stream: Stream,
    running: Flag = True,
    budget: Count | None = None,
    samples: Sequence[PyTree] = (),
) -> State:
    now = at_step(scheme, state.step, inclusion.dtype)
    size = batch_size_of(now)
    oracle = Oracle(inclusion, stream, state.step, state.count, size, running, budget, samples)
    iterate = now.advance(oracle, state.iterate)
    return State(iterate, state.step + 1, oracle.count, state.origin, state.layout)


def count_after(scheme: Scheme, inclusion: Inclusion, state: State) -> Count:
    """A lower bound on the count of samples after the next step, found without taking it."""
    now = at_step(scheme, state.step, inclusion.dtype)
    oracle = Oracle(inclusion, Stream.of(None), state.step, state.count, batch_size_of(now))
    now.reserve(oracle, state.iterate)
    return oracle.count


def at_step(scheme: Scheme, step: jax.Array, dtype: DTypeLike) -> Scheme:
    """A copy whose settings, and those of schemes within it, are their values at `step`."""
    return _map_settings(partial(evaluate, step=step, dtype=dtype), scheme)


def with_tables(scheme: Scheme, steps: jax.Array, dtype: DTypeLike) -> Scheme:
    """A copy for the consecutive `steps`, whose schedules are evaluated now and then looked up."""
    return _map_settings(partial(tabulate, steps=steps, dtype=dtype), scheme)


def _map_settings(function: Callable[[str, Setting, Range], Setting], scheme: Scheme) -> Scheme:
    result = copy.copy(scheme)
    for name, value, allowed in settings_of(scheme):
        object.__setattr__(result, name, function(name, value, allowed))
    for field in dataclasses.fields(scheme):
        if isinstance(inner := getattr(scheme, field.name), Scheme):
            object.__setattr__(result, field.name, _map_settings(function, inner))
    return result


def schedules_in_range(scheme: Scheme, step: jax.Array, dtype: DTypeLike) -> jax.Array:
    values = jax.tree.leaves(at_step(scheme, step, dtype))
    return all_hold((~jnp.isnan(value), "") for value in values if eqx.is_array(value))


def innermost(scheme: Scheme) -> Scheme:
    """The scheme that takes the steps, inside any wrapper such as `Averaged`."""
    inner = getattr(scheme, "scheme", None)
    return innermost(inner) if isinstance(inner, Scheme) else scheme


def batch_size_of(scheme: Scheme) -> Size:
    """The batch size of a scheme whose settings hold their values for one step."""
    size = _batch_setting(scheme, 1)
    return size if isinstance(size, int) else jnp.asarray(size).astype(jnp.int32)


def batch_bound_of(scheme: Scheme) -> int | None:
    """The `static_bound` of a scheme's batch size. Call it before the scheme enters `jit`."""
    return None if on_cpu() else static_bound(_batch_setting(scheme, None))


def _batch_setting(scheme: Scheme, default: int | None) -> Setting:
    return getattr(scheme, "batch_size", getattr(innermost(scheme), "batch_size", default))


def specialized(scheme: Scheme) -> tuple[Scheme, jax.Array] | None:
    """`scheme` with one sample a step, no inertia and no relaxation, and whether it equals that.

    Settings are arrays, so the compiler cannot drop what they switch off, which on a small problem
    is a third of a step's time. The result holds Python numbers instead.
    """
    result = copy.copy(scheme)
    if isinstance(inner := getattr(scheme, "scheme", None), Scheme):
        if (found := specialized(inner)) is None:
            return None
        object.__setattr__(result, "scheme", found[0])
        return result, found[1]
    is_declared = vars(type(scheme)).get("takes_python_numbers", False)
    if not is_declared or not eqx.is_array(getattr(scheme, "batch_size", None)):
        return None
    is_equal = jnp.asarray(True)
    for name, neutral in NEUTRAL.items():
        if eqx.is_array(value := getattr(scheme, name, None)):
            object.__setattr__(result, name, neutral)
            is_equal &= value == neutral
    return result, is_equal


@compiled
def _init(scheme: Scheme, problem: Problem, x0: PyTree) -> State:
    inclusion = Inclusion(problem, Layout(x0))
    check_fit(scheme, problem)
    return first_state(scheme, inclusion, x0)


@compiled
def _step(
    scheme: Scheme, problem: Problem, state: State, key: jax.Array | None, bound: int | None
) -> tuple[State, StepInfo]:
    inclusion = Inclusion(problem, state.layout, batch_bound=bound)
    check_fit(scheme, problem)
    new = next_state(scheme, inclusion, state, Stream.of(key))
    samples = new.count.since(state.count).as_float()
    return new, StepInfo(samples, norm(new.iterate.x - state.iterate.x))
