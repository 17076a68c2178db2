"""The default scheme on sampled problems, against the sample-average solution's error."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsolve as js

SIZE, KEYS = 6, 16
SLOPES, CENTRE = np.linspace(0.2, 2, SIZE), np.linspace(-1.5, 1.5, SIZE)


def assert_within(factor, runs, solution, covariance, false_alarms=0):
    """That the RMS error is at most `factor` times the yardstick's, at one chance in 10⁴."""
    assert sum(not run.success for run in runs) <= false_alarms
    squares = [float(run.samples) * np.sum((np.asarray(run.x) - solution) ** 2) for run in runs]
    freedom = len(runs) * np.trace(covariance) ** 2 / np.sum(covariance**2)
    chance = stats.chi2.isf(1e-4, freedom) / freedom
    assert np.mean(squares) <= factor**2 * chance * np.trace(covariance)


def runs_of(problem, x0, samples=200_000, keys=KEYS):
    return [js.solve(problem, x0, key=jax.random.key(i), max_samples=samples) for i in range(keys)]


def affine(x, noise, args):
    matrix, centre, spread, _, drift = args
    return matrix @ (x - centre) + spread * noise + drift


def normal_or_pareto(key, args):
    """Unit variance either way; Pareto's index is 2.5."""
    uniform = jax.random.uniform(key, (SIZE,), minval=1e-7)
    pareto = (uniform ** (-1 / 2.5) - 2.5 / 1.5) / np.sqrt(2.5 / (1.5**2 * 0.5)).item()
    return jnp.where(args[3], pareto, jax.scipy.special.ndtri(uniform))


def affine_problem(matrix, centre, spread=1.0, bound=np.inf, heavy=False, drift=0.0):
    args = (matrix, centre, spread, np.asarray(heavy), drift)
    return js.Problem(affine, js.sets.Box(-bound, bound), sampler=normal_or_pareto, args=args)


@pytest.mark.parametrize("heavy", [False, True], ids=["normal", "Pareto"])
@pytest.mark.parametrize(("unit", "length"), [(1.0, 1.0), (1e6, 1.0), (1e-6, 1.0), (1.0, 1e4)])
def test_active_bounds_in_any_units(unit, length, heavy):
    matrix = np.diag(SLOPES) * unit / length
    runs = runs_of(affine_problem(matrix, CENTRE * length, unit, length, heavy), np.zeros(SIZE))
    free = np.abs(CENTRE) < 1
    assert_within(1.3, runs, np.clip(CENTRE, -1, 1) * length, np.diag(free * length**2 / SLOPES**2))
    assert all(np.all(np.abs(np.asarray(run.x)[~free]) == length) for run in runs)


def test_bilinear_game():
    half = np.diag([0.3, 0.6, 1.0])
    matrix = np.block([[0 * half, half], [-half, 0 * half]])
    runs = runs_of(affine_problem(matrix, CENTRE), np.zeros(SIZE))
    assert_within(1.5, runs, CENTRE, np.linalg.inv(matrix.T @ matrix))


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0.2, 0.07], ids=["plain", "lost in the noise of a check"])
def test_no_solution_is_no_success(drift):
    problem = affine_problem(np.diag([0.0, 1, 1, 1, 1, 1]), CENTRE, drift=drift)
    with pytest.warns(js.ConvergenceWarning):
        (sol,) = runs_of(problem, np.zeros(SIZE), keys=1)
    assert not sol.success and np.all(np.isfinite(sol.x))


@pytest.mark.slow
def test_wandering_among_many_solutions_is_a_success():
    runs = runs_of(affine_problem(np.diag([0.0, 1, 1, 1, 1, 1]), CENTRE), np.zeros(SIZE))
    assert all(run.success for run in runs)


@pytest.mark.slow
def test_least_squares_with_noise_that_grows_with_the_error():
    scales, truth = jnp.geomspace(0.1, 1, 30), jnp.linspace(-1, 1, 30)

    def loss(x, normal, _):
        return ((scales * normal[1:]) @ (x - truth) - normal[0]) ** 2 / 2

    problem = js.Problem.from_loss(loss, sampler=lambda key, _: jax.random.normal(key, (31,)))
    runs = runs_of(problem, jnp.zeros(30), keys=6)
    assert_within(1.3, runs, np.asarray(truth), np.diag(1 / np.asarray(scales) ** 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsolve.ConvergenceWarning")
def test_a_constraint_in_expectation():
    """The point nearest to (1, 1) with `x₀ ≤ E ξ = 0`: the sample mean is the yardstick."""
    problem = js.Problem(
        lambda x, *_: 1e3 * (x - 1),
        sampler=lambda key, _: jax.random.normal(key),
        constraints=lambda x, noise, _: x[0] - noise,
    )
    runs = runs_of(problem, jnp.zeros(2))
    # With noise in one direction the verdict is a t-test at 4.5, which fails 1 good run in 2,400.
    assert_within(1.3, runs, np.array([0, 1]), np.diag([1.0, 0]), false_alarms=1)
    np.testing.assert_allclose(runs[0].multipliers.constraints, 1e3, rtol=0.05)


@pytest.mark.slow
def test_a_limit_on_cvar_whose_threshold_is_far_smaller_than_the_weights():
    means, spreads = np.linspace(2e-4, 3e-3, 6), np.linspace(0.005, 0.03, 6)
    # The CVaR of a normal loss has a closed form.
    weights, tail = cp.Variable(6, nonneg=True), stats.norm.pdf(stats.norm.isf(0.05)) / 0.05
    cvar = tail * cp.norm(cp.multiply(spreads, weights)) - means @ weights
    cp.Problem(cp.Maximize(means @ weights), [cp.sum(weights) == 1, cvar <= 0.015]).solve()

    problem = js.Problem.from_loss(
        lambda x, returns, _: -returns @ x[0],
        js.Product((js.sets.Simplex(), None)),
        sampler=lambda key, _: means + spreads * jax.random.normal(key, (6,)),
        constraints=lambda x, returns, _: (
            x[1] + jnp.maximum(-returns @ x[0] - x[1], 0) / 0.05 - 0.015
        ),
    )
    sol = js.solve(problem, (jnp.full(6, 1 / 6), 0.0), key=jax.random.key(0))
    assert sol.success
    # A weight's standard error is about 0.004 at this budget.
    np.testing.assert_allclose(sol.x[0], weights.value, atol=0.03)


def test_a_small_dataset_is_solved_to_rounding():
    random = np.random.default_rng(0)
    features = random.normal(size=(300, 5)) * np.geomspace(0.1, 10, 5)
    targets = random.normal(size=300)
    problem = js.Problem.from_loss(
        lambda x, row, _: (row[0] @ x - row[1]) ** 2, sampler=js.Dataset((features, targets))
    )
    sol = js.solve(problem, jnp.zeros(5), key=jax.random.key(0))
    assert sol.status == js.Status.converged and sol.samples < 1e6
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(features, targets)[0], rtol=1e-3, atol=1e-6)
