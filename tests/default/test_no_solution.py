"""Infeasible and unbounded problems are told apart, from each other and from distant solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsolve as js


def loss(x, _, args):
    return args["curvature"] @ x**2 / 2 + args["cost"] @ x


def limits(x, _, args):
    return jnp.stack([args["least"] - x.sum(), x[0] - args["most"]])


def solve(curvature=(1, 1), cost=(0, 0), least=-np.inf, most=np.inf, upper=np.inf):
    args = {"curvature": curvature, "cost": cost, "least": least, "most": most}
    args = {name: np.float32(value) for name, value in args.items()}
    problem = js.Problem.from_loss(loss, js.sets.Box(0.0, upper), constraints=limits, args=args)
    return js.solve(problem, jnp.full(2, 0.5))


@pytest.mark.parametrize("least", [2.01, 3.0, 1e6])
def test_a_constraint_that_the_box_rules_out(least):
    with pytest.warns(js.ConvergenceWarning, match=r"infeasible.*constraints\[0\]") as caught:
        sol = solve(least=least, most=5.0, upper=1.0)
    assert sol.status == js.Status.infeasible and not sol.success
    assert "terms[0]" in str(caught[0].message) and "constraints[1]" not in str(caught[0].message)
    # Farkas: the weighted gradients cancel.
    (normal,), weights = sol.multipliers
    np.testing.assert_allclose(normal, [weights[0]] * 2, rtol=1e-3)


def test_an_impossible_constraint_that_leaves_out_a_variable():
    with pytest.warns(js.ConvergenceWarning, match=r"infeasible.*constraints\[1\]"):
        sol = solve(curvature=(0, 0), cost=(-45, -30), most=-80.0, upper=3e3)
    assert sol.status == js.Status.infeasible


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_loss_with_no_lower_bound(unit):
    with pytest.warns(js.ConvergenceWarning, match=r"unbounded.*x\[1\]"):
        sol = solve(curvature=(unit, 0), cost=(0, -unit))
    assert sol.status == js.Status.unbounded and not sol.success
    np.testing.assert_allclose(sol.direction, [0, 1], atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "solution"),
    [
        ({"curvature": (1, 1e-12), "cost": (0, -1)}, [0, 1e12]),
        ({"curvature": (1, 0), "cost": (0, -1), "upper": 1e12}, [0, 1e12]),
        ({"curvature": (0, 1), "cost": (-1, 0), "most": 1e12}, [1e12, 0]),
        ({"least": 2e9}, [1e9, 1e9]),
        ({"least": 2.0, "upper": 1.0}, [1, 1]),
        ({"cost": (-3, -3), "most": 1.0}, [1, 3]),
    ],
    ids=["soft", "far bound", "far limit", "far set", "one point", "an infinite limit"],
)
def test_a_solution_that_is_hard_to_reach_is_found(settings, solution):
    sol = solve(**settings)
    assert sol.success and not np.any(sol.standard_error) and not np.any(sol.direction)
    np.testing.assert_allclose(sol.x, solution, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_a_constraint_in_expectation_needs_evidence_beyond_its_noise():
    """`E (x − ξ)² ≥ 1`, so a limit below 1 cannot be met."""

    def solve(limit):
        problem = js.Problem.from_loss(
            lambda x, *_: -x,
            sampler=lambda key, _: jax.random.normal(key),
            constraints=lambda x, noise, limit: (x - noise) ** 2 - limit,
            args=limit,
        )
        return js.solve(problem, 3.0, js.Newton(), key=jax.random.key(0))

    sol = jax.vmap(solve)(np.float32([0.5, 1.04, 5.0]))
    np.testing.assert_array_equal(sol.status, [js.Status.infeasible, 0, 0])
    assert np.all(np.abs(sol.x[1:] - np.float32([0.2, 2])) < 5 * sol.standard_error[1:])


@pytest.mark.slow
@pytest.mark.parametrize("decay", [jnp.reciprocal, lambda x: jnp.exp(-x)], ids=["1/x", "exp"])
def test_a_constraint_that_holds_only_at_infinity_is_no_success(decay):
    problem = js.Problem.from_loss(
        lambda x, *_: x @ np.float32([1, 2, 3]),
        js.sets.Box(1.0, np.inf),
        constraints=lambda x, *_: decay(x).sum(),
    )
    starts = np.float32([1, 30, 1000] if decay is jnp.reciprocal else [1, 10, 30])
    sol = jax.vmap(lambda start: js.solve(problem, jnp.full(3, start), js.Newton()))(starts)
    assert not sol.success.any()


def logistic(w, row, ridge):
    features, label = row
    return jnp.logaddexp(0, features @ w) - label * (features @ w) + ridge * w @ w


@pytest.mark.slow
def test_a_dummy_that_separates_its_rows_is_no_success_without_a_ridge():
    """Its coefficient grows until the gradient rounds to zero, at about 17."""
    random, key = np.random.default_rng(0), jax.random.key(0)
    for units in np.ones(3), *10 ** random.uniform(-3, 3, (5, 3)):
        features = np.c_[np.ones(300), random.normal(size=300), np.arange(300) < 5]
        labels = (random.random(300) < 0.5) | (np.arange(300) < 5)
        rows = js.Dataset((np.float32(features * units), np.float32(labels)))
        problem = js.Problem.from_loss(logistic, sampler=rows, args=0.0)
        with pytest.warns(js.ConvergenceWarning, match="separate the classes"):
            sol = js.solve(problem, jnp.zeros(3), key=key)
        assert sol.status == js.Status.inaccurate and not sol.success
        problem = js.Problem.from_loss(logistic, sampler=rows, args=1e-4)
        assert js.solve(problem, jnp.zeros(3), key=key).success
