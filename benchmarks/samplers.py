"""The time for a sample, with samplers as users write them, beside a loop that draws whole batches.

The loop draws each batch in one call for each law, with the samples last and JAX's own generator,
and takes the same gradient steps as `ForwardBackward`. The default's time is that of a whole solve.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random

import jaxsolve as js
from benchmarks.hard_suite import correlation
from benchmarks.timing import best_seconds, print_hardware, tuned

BATCH, STEPS, STEP_SIZE = 1024, 500, 0.01
ROOT = np.linalg.cholesky(correlation(5, 0.6)).astype(np.float32)

Shape = tuple[int, ...]


def lognormal(key: jax.Array, batch: Shape) -> Any:
    return jnp.exp(0.3 * random.normal(key, (6, *batch))), 1.0


def correlated(key: jax.Array, batch: Shape) -> Any:
    return ROOT @ random.normal(key, (5, *batch)), 1.0


def mixture(key: jax.Array, batch: Shape) -> Any:
    first, second = random.split(key)
    return random.normal(first, (3, *batch)) * random.exponential(second, (1, *batch)) ** 0.5, 1.0


def regression(key: jax.Array, batch: Shape) -> Any:
    first, second = random.split(key)
    features = random.normal(first, (12, *batch))
    return features, features.sum(axis=0) + random.normal(second, batch)


SAMPLERS = {
    "six lognormals": lognormal,
    "five correlated normals": correlated,
    "three normals with a random scale": mixture,
    "a regression on twelve normals": regression,
}


def operator(x: jax.Array, sample: Any, _: None) -> jax.Array:
    features, target = sample
    return (x @ features - target) * features


def by_hand(draw: Callable, x: jax.Array, key: jax.Array) -> jax.Array:
    def step(k: jax.Array, x: jax.Array) -> jax.Array:
        batch = draw(random.fold_in(key, k), (BATCH,))
        return x - STEP_SIZE * operator(x, batch, None).mean(axis=1)

    return jax.lax.fori_loop(0, STEPS, step, x)


def nanoseconds(draw: Callable) -> list[float]:
    key = random.key(0)
    x0 = jnp.zeros(len(draw(key, ())[0]))
    problem = js.Problem(operator, sampler=lambda key, _: draw(key, ()))
    solve = partial(js.solve, problem, x0, key=key, max_samples=BATCH * STEPS)
    runs = [
        solve,
        partial(solve, js.ForwardBackward(STEP_SIZE, batch_size=BATCH)),
        partial(tuned(partial(by_hand, draw)), x0, key),
    ]
    return [1e9 * best_seconds(run, budget=0.5) / (BATCH * STEPS) for run in runs]


if __name__ == "__main__":
    print_hardware()
    print(f"{'ns a sample':36}{'default':>12}{'named':>12}{'by hand':>12}")
    for name, draw in SAMPLERS.items():
        print(f"{name:36}" + "".join(f"{time:12.0f}" for time in nanoseconds(draw)), flush=True)
