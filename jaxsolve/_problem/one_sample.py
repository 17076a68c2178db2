"""The user's functions at one sample: which keys the sampler takes, and the shapes that result."""

import dataclasses
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsolve._base.arrays import PyTree, is_number_list
from jaxsolve._base.checks import check_constraints
from jaxsolve._base.layout import Layout
from jaxsolve._problem.functions import given_sample, tracing
from jaxsolve._problem.inspection import any_sample
from jaxsolve._problem.problem import Problem
from jaxsolve._sampling.engine import at_sample
from jaxsolve._sampling.lanes import is_costly
from jaxsolve._sampling.quasi import QuasiRandom, quasi_source
from jaxsolve._sampling.sources import Dataset, FixedSample, Generator, Source


def limits_at(problem: Problem, layout: Layout, x: jax.Array, sample: PyTree) -> PyTree:
    """The value of `constraints`, checked."""
    assert problem.constraints is not None
    with tracing("constraints"):
        g = problem.constraints(layout.unflatten(x), sample, problem.args)
    if g is None:
        raise TypeError("`constraints` returned None; it must return the vector g.")
    g = jax.tree.map(jnp.asarray, g, is_leaf=is_number_list)
    check_constraints(g)
    # An infinite limit is no limit, and any constant below zero says so.
    return jax.tree.map(
        lambda leaf: jnp.where(leaf == -jnp.inf, -1, leaf) if eqx.is_inexact_array(leaf) else leaf,
        g,
    )


def trace_one_sample(problem: Problem, layout: Layout) -> tuple[Source | None, PyTree]:
    """The source of samples, with the shapes of a sample, of `F` and of `g`."""
    zeros = jnp.zeros(layout.size, layout.dtype)
    sampler = (
        problem.sampler.sampler if isinstance(problem.sampler, FixedSample) else problem.sampler
    )

    def evaluate(x: jax.Array, sample: PyTree) -> tuple[PyTree, PyTree, PyTree]:
        with given_sample(sample):
            value = problem.operator.summed(layout, x, problem.args, at_sample(sample))
            limits = None if problem.constraints is None else limits_at(problem, layout, x, sample)
        return sample, value, limits

    def trace(source: Source | None) -> tuple[Source | None, PyTree]:
        def at_any_sample(x: jax.Array) -> PyTree:
            with tracing("sampler"):
                sample = any_sample(source, problem.args)
            return evaluate(x, sample)

        return source, jax.eval_shape(at_any_sample, zeros)

    if sampler is None or isinstance(sampler, Dataset):
        return trace(sampler)
    try:
        source, shapes = trace(Generator(sampler))
    except Exception:
        # Perhaps the key was refused, as by `poisson`. Any other fault comes up again.
        source = None
    if source is None:
        source, shapes = trace(Generator(sampler, needs_standard_key=True))
    elif isinstance(sampler, QuasiRandom):
        source = quasi_source(sampler, problem.args, partial(evaluate, zeros))
    assert isinstance(source, Generator)
    program = jax.make_jaxpr(lambda: eqx.filter(any_sample(source, problem.args), eqx.is_array))()
    return dataclasses.replace(source, is_costly=is_costly(program)), shapes
