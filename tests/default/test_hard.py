"""Problems in raw units, with jumps, or with no derivative, in float32."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from sklearn.datasets import load_diabetes

import jaxsolve as js

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


def assert_near(sol, solution):
    """Within five standard errors, and in few steps."""
    assert sol.success and sol.scheme == "Newton" and sol.steps <= 100
    errors, reported = (np.hstack(jax.tree.leaves(v)) for v in (sol.x, sol.standard_error))
    assert np.all(np.abs(errors - solution) <= 5 * reported)


def test_a_raw_regression_in_a_ball():
    """The ridge solution also solves the problem in the ball on whose boundary it lies."""
    features, targets = load_diabetes(return_X_y=True, scaled=False)
    rows, count = jnp.asarray(np.c_[features, targets], jnp.float32), len(targets)
    gram = features.T @ features / count + 5 * np.eye(10)
    ridge = np.linalg.solve(gram, features.T @ targets / count)
    problem = js.Problem.from_loss(
        lambda w, row, _: (row[:-1] @ w - row[-1]) ** 2 / 2,
        js.sets.Ball(float(np.linalg.norm(ridge))),
        sampler=lambda key, _: rows[jax.random.randint(key, (), 0, count)],
    )
    assert_near(js.solve(problem, jnp.zeros(10), key=KEY), ridge)


def test_a_cvar_limit_in_dollars():
    problem = js.Problem.from_loss(
        lambda x, gain, _: -1e6 * gain * x[0],
        js.Product((js.sets.Box(0.0, 1.0), None)),
        sampler=lambda key, _: 0.05 + 0.25 * jax.random.normal(key),
        constraints=lambda x, gain, _: x[1] + jnp.maximum(-1e6 * gain * x[0] - x[1], 0) / 0.1 - 2e5,
    )
    quantile = stats.norm.isf(0.1)
    share = 0.2 / (0.25 * stats.norm.pdf(quantile) / 0.1 - 0.05)
    sol = js.solve(problem, (0.9, 0.0), key=KEY)
    assert_near(sol, [share, 1e6 * share * (0.25 * quantile - 0.05)])
    assert sol.standard_error[0] < 1e-3


def test_a_quantile_at_an_atom_is_a_success():
    demands, chances = jnp.array([100.0, 250, 900]), jnp.array([0.3, 0.4, 0.3])
    problem = js.Problem.from_loss(
        lambda x, demand, _: jnp.abs(x - demand),
        sampler=lambda key, _: jax.random.choice(key, demands, p=chances),
    )
    for seed in range(5):
        sol = js.solve(problem, 0.0, key=jax.random.key(seed))
        assert sol.success and abs(sol.x - 250) < 0.05


def test_an_operator_that_is_a_callback():
    matrix, solution = np.float32([[1e4, 30], [-30, 1e-2]]), np.float32([0.01, 300])

    def on_host(x):
        error = np.asarray(x) - solution
        return matrix @ error + error**3 * np.float32([1, 1e-6])

    problem = js.Problem(lambda x, *_: jax.pure_callback(on_host, x, x))
    sol = js.solve(problem, jnp.zeros(2))
    assert sol.success and sol.scheme == "Newton"
    np.testing.assert_allclose(sol.x, solution, rtol=1e-4)


def test_a_step_goes_back_from_an_infinite_loss():
    """The gradient is finite below zero, where the density is not."""
    problem = js.Problem.from_loss(
        lambda x, _, shape: -jax.scipy.stats.gamma.logpdf(x, shape), args=5.0
    )
    for start in (0.01, 30.0, 1e4):
        sol = js.solve(problem, start)
        assert sol.success and sol.x == pytest.approx(4, rel=1e-5)


def test_the_fallback_takes_over_where_newton_finds_a_maximum():
    problem = js.Problem.from_loss(lambda x, *_: (x**2 - 1) ** 2)
    solve = partial(js.solve, problem, max_steps=2000, record=lambda x: x)
    for start in np.float32([0.001, 0.05, 0.1, -0.1, 0.2, 0.3]):
        sol = solve(start)
        assert sol.success and sol.scheme == "Adaptive"
        assert sol.x == pytest.approx(np.sign(start), rel=1e-5)
        steps = int(sol.steps)
        np.testing.assert_array_equal(sol.history.steps[:steps], 1 + np.arange(steps))
        assert np.isnan(sol.history.steps[steps:]).all()


def test_each_member_of_a_sweep_falls_back_on_its_own():
    problem = js.Problem(
        lambda x, noise, _: x - 3 - noise, sampler=lambda k, _: jax.random.normal(k)
    )
    budgets = np.float32([400, 1e4])
    sol = jax.vmap(lambda most: js.solve(problem, 0.0, key=KEY, max_samples=most))(budgets)
    assert list(sol.scheme) == ["Adaptive", "Newton"] and np.all(sol.samples <= budgets)
    assert sol.success[1] and np.all(sol.success <= (np.abs(sol.x - 3) < 10 / np.sqrt(budgets)))
    assert 1.5 < sol.x[0] < 3.5  # its step size is still growing


def pinball(x, demand, args):
    share = args[0]
    return jnp.maximum(share * (demand - x), (1 - share) * (x - demand))


def count_or_lognormal(key, args):
    _, chances, is_count = args
    level = jax.random.uniform(key, minval=1e-7)
    count = jnp.sum(level > chances).astype(level.dtype)
    return jnp.where(is_count, count, jnp.exp(jax.scipy.special.ndtri(level)))


def newsvendor(share, mean, seed):
    args = share, stats.poisson.cdf(np.arange(100), mean or 1), np.asarray(mean is not None)
    problem = js.Problem.from_loss(
        pinball, js.sets.NonNegative(), sampler=count_or_lognormal, args=args
    )
    return js.solve(problem, 0.0, js.Newton(), key=jax.random.key(seed))


@pytest.mark.filterwarnings("ignore::jaxsolve.ConvergenceWarning")
@pytest.mark.parametrize(("share", "mean"), [(0.9, 3), (0.95, 40), (0.999, None)])
def test_a_quantile_at_a_lopsided_kink_or_far_in_a_tail(share, mean):
    truth = stats.poisson.ppf(share, mean) if mean else np.exp(stats.norm.ppf(share))
    runs = [sol for seed in range(8) if (sol := newsvendor(share, mean, seed)).success]
    assert len(runs) >= 5  # about one run in twenty cannot tell
    for sol in runs:
        assert_near(sol, truth)
        assert abs(sol.x - truth) < 0.02 * truth


@pytest.mark.filterwarnings("ignore::jaxsolve.ConvergenceWarning")
def test_a_jacobian_that_falls_a_hundredfold_on_the_way():
    """An isoelastic Cournot market on a small budget, where most steps are long."""
    costs = np.float32([10, 12, 14])
    price = costs.sum() / (3 - 1 / 1.1)
    truth = 1.1 * (1 - costs / price) * (5000 / price) ** 1.1
    problem = js.Problem.from_game(
        lambda q, demand, _: (costs - demand * q.sum() ** (-1 / 1.1)) * q,
        js.sets.Box(1e-9, np.inf),
        sampler=lambda key, _: 5000 * jnp.exp(0.3 * jax.random.normal(key) - 0.045),
    )
    keys = jax.random.split(jax.random.key(0), 200)
    runs = [js.solve(problem, jnp.full(3, 10.0), js.Newton(), key=k, max_samples=2e3) for k in keys]
    covered = [abs(s.x[0] - truth[0]) < 2 * s.standard_error[0] for s in runs if s.success]
    assert len(covered) > 150 and np.mean(covered) > 0.95 - 4 * (0.05 * 0.95 / 150) ** 0.5


@pytest.mark.parametrize("temperature", [0.2, 0.05])
def test_shares_that_underflow_stay_on_their_simplex(temperature):
    costs = np.float32([10, 12, 15, 20, 30])
    problem = js.Problem.from_loss(
        logit_cost, js.sets.Simplex(1000.0), args=(costs, np.float32(temperature))
    )
    sol, shares = js.solve(problem, jnp.full(5, 200.0)), special.softmax(-costs / temperature)
    assert sol.success and sol.x.sum() == pytest.approx(1000, rel=1e-5)
    np.testing.assert_allclose(sol.x, 1000 * shares, atol=0.01)


def logit_cost(x, _, args):
    return args[0] @ x + args[1] * (x * jnp.log(x)).sum()


@pytest.mark.filterwarnings("ignore::jaxsolve.ConvergenceWarning")
def test_a_budget_too_small_for_a_raw_regression_gives_no_success():
    """The fallback's test would have room for two rows a product, and there are eleven features."""
    features, targets = load_diabetes(return_X_y=True, scaled=False)
    rows = jnp.asarray(np.c_[features, np.ones(len(targets)), targets], jnp.float32)
    problem = js.Problem.from_loss(
        lambda w, row, _: (row[:-1] @ w - row[-1]) ** 2 / 2,
        sampler=lambda key, _: rows[jax.random.randint(key, (), 0, len(rows))],
    )
    for key in jax.random.split(KEY, 20):
        assert not js.solve(problem, jnp.zeros(11), key=key, max_samples=1000).success
