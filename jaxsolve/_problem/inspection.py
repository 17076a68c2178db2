"""What tracing the user's functions shows, before a solve is built on them."""

import contextlib
import pickle
import random
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from jaxsolve._base.arrays import PyTree
from jaxsolve._base.programs import (
    equations_in,
    is_same_program,
    largest_matrix_in,
    without_dead_code,
)
from jaxsolve._base.snapshot import Snapshot, may_change
from jaxsolve._sampling.engine import Chunks, Engine, at_sample
from jaxsolve._sampling.sources import Batch, Dataset, Generator, Source
from jaxsolve._sampling.sparse_rows import map_rows, sparse_in
from jaxsolve._sampling.streams import Stream
from jaxsolve._terms.composed import image

if TYPE_CHECKING:
    from jaxsolve._problem.inclusion import Inclusion


def any_sample(source: Source | None, args: PyTree) -> PyTree:
    if isinstance(source, Dataset):
        # Rows that are sharded along an Explicit axis cannot be indexed.
        return map_rows(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), source.rows)
    return Engine(source, args, Chunks(0, 1)).sample(Batch(Stream.of(None), 1), 0)


def checked_programs(inclusion: "Inclusion") -> list[ClosedJaxpr]:
    """The trace of each of the problem's functions, once none is seen to make draws of its own."""
    problem, source, layout = inclusion.problem, inclusion.engine.source, inclusion.primal.layout
    z = jax.ShapeDtypeStruct((inclusion.size,), inclusion.dtype)

    def sampler(z: jax.Array, sample: PyTree) -> PyTree:
        return any_sample(source, problem.args)

    def operator(z: jax.Array, sample: PyTree) -> PyTree:
        return problem.operator.summed(layout, z[: layout.size], problem.args, at_sample(sample))

    def constraints(z: jax.Array, sample: PyTree) -> PyTree:
        return inclusion.sampled_part(z, at_sample(sample))

    def terms(z: jax.Array, sample: PyTree) -> PyTree:
        images = [image(term, inclusion.primal.read(z)) for term in problem.terms]
        return eqx.filter(images, eqx.is_array), inclusion.resolvent(z, 1.0)

    parts: list[tuple[Callable, PyTree]] = [(operator, problem.operator)]
    if source is not None and not isinstance(source, Dataset):
        parts.append((sampler, problem.sampler))
    if problem.constraints is not None:
        parts.append((constraints, problem.constraints))
    if may_change(jax.tree.structure(problem.terms)):
        parts.append((terms, problem.terms))
    programs = [
        _repeatable_program(part, (given, problem.args), z, inclusion.sample_shapes)
        for part, given in parts
    ]
    if isinstance(source, Generator):
        _check_key_is_used(source, problem.args)
    return programs


def _check_key_is_used(source: Generator, args: PyTree) -> None:
    """Raise for a sampler that draws from a seed of its own. One that draws nothing is fine."""

    def sample(index: jax.Array) -> PyTree:
        drawn = Engine(source, args, Chunks(0, 1)).sample(Batch(Stream.of(None), 1), index)
        return eqx.filter(drawn, eqx.is_array)

    needed, uses_key = without_dead_code(sample, jax.ShapeDtypeStruct((), jnp.int32))
    names = {equation.primitive.name for equation in equations_in(needed)}
    # An `io_callback` runs for every sample, so a generator behind it moves on.
    if uses_key or "io_callback" in names:
        return
    leaves, structure = jax.tree.flatten(source)
    code = Snapshot([structure, *(leaf for leaf in leaves if not eqx.is_array(leaf))])
    if code.may_draw() or any(name.startswith(("random_", "threefry", "rng_")) for name in names):
        raise TypeError(
            "`sampler` draws random numbers but ignores its `key`, so one draw would stand for "
            "every sample. Draw from that key, as in jax.random.normal(key), with no seed of your "
            "own. To solve for one fixed draw, make it outside and pass it in `args`."
        )


def _repeatable_program(part: Callable, given: PyTree, *shapes: PyTree) -> ClosedJaxpr:
    """The trace of `part`, which runs what the user has `given` and may draw only from a JAX key.

    Any other draw would stand for every sample. Such a function gives another program when it is
    traced again, or at least moves a generator: two tosses of a coin may agree.
    """

    def program() -> ClosedJaxpr:
        # A new function, which JAX has not cached.
        return jax.make_jaxpr(lambda: part(*jax.tree.map(jnp.zeros_like, shapes)))()

    leaves, structure = jax.tree.flatten(given)
    generators = Snapshot([structure, *(a for a in leaves if not eqx.is_array(a))]).generators
    # A loader may run out, and a key that the function keeps for itself belongs to the last trace.
    with contextlib.suppress(StopIteration, jax.errors.UnexpectedTracerError):
        first, before = program(), _states_of(generators)
        if is_same_program(first, program()) and before == _states_of(generators):
            return first
    raise TypeError(
        f"`{part.__name__}` is compiled, so a draw from NumPy's or Python's generator, or the next "
        "batch of a loader, would be used for ever. Draw with jax.random from the `key` of a "
        "`sampler`, or pass the rows as js.Dataset(rows). To keep your loader, use jaxsolve.optim."
    )


def _states_of(generators: list[Any]) -> bytes:
    seeded = (each for each in generators if not isinstance(each, random.SystemRandom))
    return pickle.dumps([g.getstate() if isinstance(g, random.Random) else g for g in seeded])


def sparse_chunks(inclusion: "Inclusion", source: Source | None) -> Chunks | None:
    """Large chunks for sparse rows, unless there are none or the user's functions densify them."""
    columns = sparse_in(inclusion.sample_shapes)
    if not columns or inclusion.problem.chunk_size is not None:
        return None
    chunks = Chunks.for_sparse(inclusion.size, sum(column.typical for column in columns))
    lanes = chunks.large or chunks.small
    engine = Engine(source, inclusion.problem.args, Chunks(0, lanes))

    def total(z: jax.Array) -> jax.Array:
        return engine.total(partial(inclusion.sampled_part, z), Batch(Stream.of(None), lanes))

    program = jax.make_jaxpr(total)(jax.ShapeDtypeStruct((inclusion.size,), inclusion.dtype))
    is_sparse = largest_matrix_in(program) < lanes * min(column.width for column in columns)
    return chunks if is_sparse else None
