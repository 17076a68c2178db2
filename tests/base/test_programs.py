"""Running a traced program with a change."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxsolve._base.programs import at_default_precision, equations_in


def test_no_product_asks_for_a_precision_at_any_depth_and_the_results_stay():
    matrix, vector = np.float32([[0, 1], [1, 1]]), np.float32([0, 1])

    def fibonacci(matrix):
        product = jax.jit(lambda v: jnp.matmul(matrix, v, precision="highest"))

        def step(i, v):
            return jax.lax.cond(i < 10, product, lambda v: v, v)

        return {"pair": product(jax.lax.fori_loop(0, 12, step, vector)), "nothing": None}

    def precisions(function):
        equations = equations_in(jax.make_jaxpr(function)(matrix))
        return [e.params["precision"] for e in equations if e.primitive.name == "dot_general"]

    def changed(matrix):
        return at_default_precision(lambda: fibonacci(matrix))

    assert precisions(changed) == [None, None]
    assert None not in precisions(fibonacci)
    assert_allclose(changed(matrix)["pair"], [89, 144])
