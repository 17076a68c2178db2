"""What full precision costs a product of a matrix and a vector on a CPU, under `jit`."""

from functools import partial

import jax
import numpy as np

import jaxsolve as js
from benchmarks.timing import print_hardware, race

SIZE, STEPS = 200, 2000


def operator(x: jax.Array, _: None, matrix: jax.Array) -> jax.Array:
    return matrix @ x - 1


def run(matrix: jax.Array) -> jax.Array:
    problem, x0 = js.Problem(operator, args=matrix), np.zeros(SIZE, np.float32)
    return js.solve(problem, x0, js.ForwardBackward(0.1), max_steps=STEPS).x


def at_default_precision(matrix: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("default"):
        return run(matrix)


if __name__ == "__main__":
    print_hardware()
    print(f"{STEPS:,} steps on a dense operator of {SIZE} variables")
    noise = np.random.default_rng(0).normal(size=(SIZE, SIZE))
    matrix = jax.device_put(np.float32(np.eye(SIZE) + noise / SIZE))
    calls = {
        "a plain call": run,
        "under jit": jax.jit(run),
        'under jit, with the precision "default"': jax.jit(at_default_precision),
    }
    race({name: partial(call, matrix) for name, call in calls.items()})
