"""Samples that are drawn side by side are those that would be drawn one at a time."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsolve as js
from jaxsolve._base.layout import Layout
from jaxsolve._problem.inclusion import Inclusion
from jaxsolve._sampling.groups import Groups
from jaxsolve._sampling.lanes import drawn_in_lanes
from jaxsolve._sampling.sources import Batch
from jaxsolve._sampling.streams import Stream
from jaxsolve._solve.inner_loop import AHEAD
from tests.schemes.running import run

KEYS = jax.random.split(jax.random.key(0), 8)


def operator(x, sample, _):
    noise, count = sample
    return x - noise * count.astype(x.dtype)


def sampler(key, _):
    noise = jax.random.normal(key, (3,))
    return noise, 1 + jnp.argmax(noise)


def test_single_samples_drawn_ahead_or_across_a_sweep_are_those_of_each_step():
    problem, x0 = js.Problem(operator, sampler=sampler), jnp.zeros(3)
    scheme, steps = js.Extragradient(js.schedules.polynomial(0.2, -0.5)), 2 * AHEAD + 5
    expected = run(scheme, problem, x0, steps, KEYS[0]).answer[-1]

    def solve(key, steps, state):
        return js.solve(problem, x0, scheme, key=key, max_steps=steps, state=state)

    first = scheme.init(problem, x0)
    paused = solve(KEYS[0], AHEAD + 3, first)
    swept = jax.vmap(solve, (0, None, None))(KEYS, steps, first)
    for x in solve(KEYS[0], steps, first).x, solve(KEYS[0], steps, paused.state).x, swept.x[0]:
        assert_allclose(x, expected, atol=1e-6)


def test_a_schedule_that_calls_the_host_is_asked_only_for_the_steps_that_are_taken():
    sizes = np.linspace(0.1, 0.01, 6, dtype=np.float32)

    def schedule(step):
        return jax.pure_callback(lambda k: sizes[int(k)], jnp.float32(0), step)

    problem = js.Problem(
        lambda x, noise, _: x + 0 * noise, sampler=lambda key, _: jax.random.normal(key)
    )
    sol = js.solve(problem, 1.0, js.ForwardBackward(schedule), key=KEYS[0], max_steps=5)
    assert_allclose(sol.x, np.prod(1 - sizes[:5]), rtol=1e-6)


@jax.jit
def compound(key, scale):
    first, second, third = jax.random.split(key, 3)
    features = jax.random.multivariate_normal(first, jnp.zeros(2), jnp.eye(2) + 1)
    wait = jnp.log(scale) + jax.random.exponential(second)
    return {"features": features, "wait": wait, "shape": jax.random.gamma(third, 2.0)}


def test_a_sampler_gives_the_same_values_and_derivatives_in_lanes():
    def in_lanes(key, scale):
        sample, label = drawn_in_lanes(lambda: (compound(key, scale), "not an array"))
        assert label == "not an array"
        return sample

    def swept(draw):
        def total(scales):
            samples = jax.vmap(jax.vmap(draw, (0, None)), (None, 0))(KEYS, scales)
            return jnp.sum(samples["wait"] ** 2), samples

        return jax.jit(jax.grad(total, has_aux=True))(jnp.array([1.0, 3.0]))

    jax.tree.map(partial(assert_allclose, rtol=1e-5, atol=1e-6), swept(in_lanes), swept(compound))


@pytest.mark.parametrize("rows", [5, 41])
def test_the_groups_of_a_whole_dataset_hold_each_row_once(rows):
    data = np.arange(rows, dtype=np.float32) ** 2
    problem = js.Problem(lambda x, row, _: x - row, sampler=js.QuasiRandom(js.Dataset(data)))

    @jax.jit
    def means(size):
        inclusion = Inclusion(problem, Layout(jnp.zeros(1)))
        batch = inclusion.best_batch(Stream.of(KEYS[0]), size)
        return inclusion.group_means(jnp.zeros(1), inclusion.groups(batch, 8))[:, 0]

    expected = [-part.mean() if part.size else 0 for part in np.array_split(data, 8)]
    assert_allclose(means(100), expected, rtol=1e-6)


@pytest.mark.parametrize("chunk_size", [None, 5])
def test_the_means_of_replicates(chunk_size):
    problem = js.Problem(operator, sampler=js.QuasiRandom(sampler), chunk_size=chunk_size)
    x, count, size = jnp.ones(3), 4, 37

    @jax.jit
    def means_and_samples(total):
        inclusion, batch = Inclusion(problem, Layout(x)), Batch(Stream.of(KEYS[0]), total)

        def samples_of(number):
            return jax.vmap(lambda j: inclusion.engine.sample(batch.replicate(number), j))(
                jnp.arange(size)
            )

        return inclusion.group_means(x, Groups.replicates(batch, count)), jax.vmap(samples_of)(
            jnp.arange(count)
        )

    means, (noise, counts) = jax.device_get(means_and_samples(count * size))
    assert_allclose(means, 1 - np.mean(noise * counts[..., None], axis=1), atol=1e-5)
    assert len(np.unique(means)) == means.size
