"""The default above the size that Newton's scheme takes, where `Adaptive`'s answer is verified."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_banded

import jaxsolve as js
from jaxsolve._solve.default import MOST_SAMPLED_VARIABLES, MOST_UNKNOWNS

SAMPLED, EXACT = MOST_SAMPLED_VARIABLES + 20, MOST_UNKNOWNS + 200
KEY = jax.random.key(0)


def mix(x):
    """A reflection."""
    return x - 2 * x.mean()


def affine(x, noise, slopes):
    """The solution is 5, and each entry of the sample-average one has the variance 1/N."""
    return mix(slopes * mix(x - 5 + (0 if noise is None else noise)))


def normals(key, slopes):
    return jax.random.normal(key, slopes.shape)


def sampled(condition):
    slopes = np.geomspace(1, 1 / condition, SAMPLED, dtype="f4")
    return js.Problem(affine, sampler=normals, args=slopes)


def over_floor(sol):
    return np.sqrt(np.mean((sol.x - 5) ** 2) * sol.samples)


@pytest.mark.slow
def test_a_sampled_answer_is_verified_within_the_budget():
    sol = js.solve(sampled(3), jnp.zeros(SAMPLED), key=KEY, max_samples=60_000)
    assert sol.success and sol.scheme == "Adaptive" and over_floor(sol) < 1.5
    assert sol.state.samples < sol.samples <= 60_000
    # Six draws of the noise cover 91%, and the share of 320 entries has a deviation of 1.6%.
    assert np.mean(np.abs(sol.x - 5) <= 2 * sol.standard_error) > 0.85
    assert np.linalg.norm(sol.standard_error) < 2 * np.linalg.norm(sol.x - 5)


@pytest.mark.slow
def test_too_few_samples_to_tell_is_no_success():
    with pytest.warns(js.ConvergenceWarning):
        starved = js.solve(sampled(1e4), jnp.zeros(SAMPLED), key=KEY, max_samples=3000)
    assert not starved.success and starved.samples <= 3000
    assert np.all(np.isnan(starved.standard_error))


@pytest.mark.slow
def test_newton_steps_finish_what_the_residual_cannot_see():
    """The softest directions are so flat that the run's residual is lost in noise long before."""
    slopes = np.where(np.arange(SAMPLED) < 5, 1e-3, 1).astype("f4")
    problem = js.Problem(affine, sampler=normals, args=slopes)
    start, options = jnp.zeros(SAMPLED), {"key": KEY, "max_steps": 600}
    with pytest.warns(js.ConvergenceWarning, match="could not be shown to be near"):
        named = js.solve(problem, start, js.Adaptive(), **options)
    assert named.status == js.Status.inaccurate and over_floor(named) > 10
    assert named.samples == named.state.samples
    sol = js.solve(problem, start, **options)
    assert sol.success and over_floor(sol) < 4


def smoothing(x, _, args):
    readings, weight = args
    return jnp.sum((x - readings) ** 2) + weight * jnp.sum(jnp.diff(x) ** 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsolve.ConvergenceWarning")
@pytest.mark.parametrize("weight", [1e6, 1e8, 1e10])
def test_a_stiff_smoother_does_not_succeed_at_its_start(weight):
    """There the residual is already below what rounding `x` would cause."""
    readings = 50_200 + 200 * np.random.default_rng(0).normal(size=EXACT)
    bands = weight * np.array([[-1.0], [2], [-1]]).repeat(EXACT, axis=1)
    bands[1] += 1 - weight * np.isin(np.arange(EXACT), [0, EXACT - 1])
    problem = js.Problem.from_loss(smoothing, args=(readings.astype("f4"), weight))
    sol = js.solve(problem, jnp.full(EXACT, 5e4))
    assert sol.success or weight > 1e6
    assert not sol.success or np.abs(sol.x - solve_banded((1, 1), bands, readings)).max() < 5


def kinked(x, _, tilt):
    return jnp.sign(x - jnp.linspace(1, 2, x.size)) + tilt


@pytest.mark.slow
def test_a_right_answer_at_a_kink_is_a_success():
    problem = js.Problem(kinked, args=np.linspace(-0.8, 0.8, EXACT, dtype="f4"))
    sol = js.solve(problem, jnp.zeros(EXACT), max_steps=60_000)
    assert sol.success and not np.any(sol.standard_error)
    np.testing.assert_allclose(sol.x, np.linspace(1, 2, EXACT), atol=1e-3)
    with pytest.warns(js.ConvergenceWarning):
        assert js.solve(problem, jnp.zeros(EXACT), max_steps=20).status == js.Status.max_steps


@pytest.mark.slow
def test_the_members_of_a_sweep_are_verified_apart():
    def run(slopes, max_steps):
        return js.solve(js.Problem(affine, args=slopes), jnp.zeros(EXACT), max_steps=max_steps)

    slopes = np.geomspace(1, [0.1, 1e-3, 1e-3], EXACT, axis=1, dtype="f4")
    sols = jax.vmap(run)(slopes, jnp.array([20_000, 20_000, 30]))
    assert sols.success.tolist() == [True, True, False]
    np.testing.assert_allclose(sols.x[:2], 5, rtol=1e-3)
