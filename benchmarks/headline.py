"""The five problems of `time_to_accuracy`, each also written out for Optax and SciPy.

The peers get what a careful user would give them: whole batches drawn at once, variables of like
sizes, and no bound that is slack at the solution. Like `solve`, they evaluate the operator on
every sample, though on the three markets a sample's mean would do.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.special import expit
from sklearn import datasets

import jaxsolve as js
from benchmarks import hard_suite, suite
from benchmarks.suite import Case
from jaxsolve import models


class Written(NamedTuple):
    """A problem in variables `y`, for NumPy or `jax.numpy` as `xp`. Samples are columns.

    Attributes:
        case: The same problem for `solve`.
        draws: The law of the numbers behind a sample ("uniform", "normal" or "row"), and how many.
        samples: `(xp, numbers)` to samples.
        mean: `(xp, y, samples)` to the mean of the operator.
        fit: SciPy's solution `y` on some samples; by default from `optimize.root`.
        is_smooth: Whether `SubsampledNewton` takes the problem.
    """

    case: Case
    y0: np.ndarray
    draws: tuple[str, int]
    samples: Callable[[Any, Any], Any]
    mean: Callable[[Any, Any, Any], Any]
    project: Callable[[jax.Array], jax.Array] = lambda y: jnp.maximum(y, 0)
    to_x: Callable[[np.ndarray], Any] = lambda y: y
    fit: Callable[[Any], np.ndarray] | None = None
    is_smooth: bool = True

    @property
    def has_rows(self) -> bool:
        return self.draws[0] == "row"


def readme_case() -> Case:
    def marginal_loss(q: jax.Array, price_intercept: jax.Array, cost: jax.Array) -> jax.Array:
        return cost - price_intercept + 0.05 * (q.sum() + q)

    problem = js.Problem(
        marginal_loss,
        js.sets.Box(0.0, 300.0),
        sampler=lambda key, cost: jax.random.uniform(key, minval=40.0, maxval=60.0),
        args=jnp.array([1.5, 2.0, 4.0]),
    )
    # The intercept's deviation, through a Jacobian that has the eigenvalue 0.2 along (1, 1, 1).
    deviations = np.full(3, 20 / 12**0.5 / 0.2)
    return Case(problem, jnp.zeros(3), np.array([257.5, 247.5, 207.5]), deviations=deviations)


def readme_market() -> Written:
    cost = np.array([1.5, 2.0, 4.0])

    def mean(xp: Any, q: Any, intercepts: Any) -> Any:
        return ((cost + 0.05 * (q.sum() + q))[:, None] - intercepts).mean(axis=1)

    def project(q: jax.Array) -> jax.Array:
        return jnp.clip(q, 0, 300)

    return Written(
        readme_case(), np.zeros(3), ("uniform", 1), lambda _, u: 40 + 20 * u, mean, project
    )


def five_firms(sigma: float = 0.5) -> Written:
    cost, power = np.array([[10.0], [8], [6], [4], [2]]), 1 / np.array([1.2, 1.1, 1, 0.9, 0.8])

    def mean(xp: Any, q: Any, shocks: Any) -> Any:
        revenue = (5000 / q.sum()) ** (1 / 1.1) * (1 - q / (1.1 * q.sum()))
        return (q / 5) ** power + (cost * shocks[1:] - revenue[:, None] * shocks[:1]).mean(axis=1)

    def shocks(xp: Any, normals: Any) -> Any:
        return xp.exp(sigma * normals - sigma**2 / 2)

    return Written(hard_suite.five_firms(sigma), np.full(5, 10.0), ("normal", 6), shocks, mean)


def two_stage_market() -> Written:
    model = models.two_stage_market(10.0)
    market = jax.tree.map(np.asarray, model.problem.args)

    def mean(xp: Any, x: Any, costs: Any) -> Any:
        first = market.quadratic_cost * x + market.linear_cost + market.slope * (x.sum() + x)
        second = xp.minimum((x / market.smoothing)[:, None], costs).mean(axis=1)
        return first - market.intercept + second

    def costs(_: Any, uniforms: Any) -> Any:
        return market.low[:, None] + (market.high - market.low)[:, None] * uniforms

    y0 = np.asarray(model.x0, float)
    return Written(suite.from_model(model), y0, ("uniform", 10), costs, mean)


def newsvendors(size: int = 8, sigma: float = 0.5) -> Written:
    """Stocks are in units of the median demand, and money in those of the mean revenue at it."""
    case, medians = hard_suite.newsvendors(size, sigma=sigma), np.geomspace(2e4, 10, size)
    prices = np.geomspace(0.5, 5000, size) * medians
    prices /= prices.mean()
    costs = prices * np.resize([0.2, 0.6, 0.4], size)
    budget = costs @ (case.solution / medians)
    root = sigma * np.linalg.cholesky(hard_suite.correlation(size, 0.6))

    def mean(xp: Any, y: Any, demands: Any) -> Any:
        return costs - prices * (y[:, None] < demands).mean(axis=1)

    def project(y: jax.Array) -> jax.Array:
        return y - jnp.maximum(y @ costs - budget, 0) * (costs / (costs @ costs))

    def fit(demands: np.ndarray) -> np.ndarray:
        def loss(y: np.ndarray) -> float:
            return costs @ y - prices @ np.minimum(y[:, None], demands).mean(axis=1)

        limit = {"type": "ineq", "fun": lambda y: budget - costs @ y, "jac": lambda _: -costs}
        # The sample average is no nearer than this to the true loss, so more digits are wasted.
        options = {"ftol": demands.shape[1] ** -2.0}
        return optimize.minimize(
            loss,
            np.zeros(size),
            jac=lambda y: mean(np, y, demands),
            method="SLSQP",
            constraints=limit,
            options=options,
        ).x

    def demands(xp: Any, normals: Any) -> Any:
        return xp.exp(root @ normals)

    draws = ("normal", size)
    return Written(
        case,
        np.zeros(size),
        draws,
        demands,
        mean,
        project,
        lambda y: y * medians,
        fit,
        is_smooth=False,
    )


def logistic(ridge: float = 1e-3) -> Written:
    """The breast cancer data. The peers standardise the features, and keep the raw penalty."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    case = hard_suite.logistic(features, labels, ridge, dataset=True)
    features = np.float32(features).astype(float)
    centre, spread = features.mean(axis=0), features.std(axis=0)
    rows = np.c_[(features - centre) / spread, np.ones(len(labels))] * (1 - 2 * labels[:, None])
    penalty = np.append(ridge / spread**2, 0)
    # Features of tiny spread are held by the penalty, and take their unit from it.
    unit = (1 + 4 * penalty) ** -0.5
    rows, penalty = rows * unit, penalty * unit**2

    def mean(xp: Any, y: jax.Array, chosen: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(chosen @ y) @ chosen / len(chosen) + penalty * y

    def fit(steps: int) -> np.ndarray:
        def loss(y: np.ndarray) -> tuple[float, np.ndarray]:
            margins = rows @ y
            value = np.logaddexp(0, margins).mean() + penalty @ y**2 / 2
            return value, expit(margins) @ rows / len(rows) + penalty * y

        def hessian(y: np.ndarray) -> np.ndarray:
            chances = expit(rows @ y)
            return rows.T * (chances * (1 - chances)) @ rows / len(rows) + np.diag(penalty)

        options = {"maxiter": steps, "gtol": 1e-12, "initial_trust_radius": 100.0}
        return optimize.minimize(
            loss, 0 * unit, jac=True, hess=hessian, method="trust-exact", options=options
        ).x

    def to_x(y: np.ndarray) -> Any:
        weights = (y * unit)[:-1] / spread
        return weights, y[-1] - weights @ centre

    def chosen(xp: Any, numbers: jax.Array) -> jax.Array:
        return xp.asarray(rows)[numbers]

    return Written(case, 0 * unit, ("row", len(rows)), chosen, mean, lambda y: y, to_x, fit)


PROBLEMS = {
    "the README's market": readme_market,
    "five firms, lognormal shocks": five_firms,
    "two-stage market": two_stage_market,
    "correlated newsvendors": newsvendors,
    "logistic, raw breast cancer": logistic,
}


def cases() -> Iterator[tuple[str, Callable[[], Case]]]:
    """The one problem that no other suite has."""
    yield "the README's market", readme_case
