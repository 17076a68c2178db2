"""The warm time to reach an error: the default, a tuned Optax loop, and SciPy on a sample average.

The error to reach is that of Optax after two million samples. An error is the root mean square over
keys, relative to the solution's norm; a time is the median over them. Each method runs on budgets
that double, and its time at that error is interpolated. The default and Optax work in float32, and
SciPy in float64. On a table of rows, SciPy and the default take every row at each step, and
their budget is a count of steps.
"""

import itertools
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from scipy import optimize
from scipy.special import ndtri
from scipy.stats import qmc

import jaxsolve as js
from benchmarks.headline import PROBLEMS, Written
from benchmarks.selection import run_on_selection
from benchmarks.timing import report, tuned

SAMPLES = 2_000_000
BUDGETS, _STEPS = [2**n for n in range(10, 23)], range(1, 14)
DEFAULT, NAMED = "jaxsolve's default", "SubsampledNewton under jit"
PICTURE = Path(__file__).parents[1] / "docs/images/time-to-accuracy.png"
_OPTIMISERS = {
    "SGD with momentum": partial(optax.sgd, momentum=0.9, nesterov=True),
    "Adam": optax.adam,
}
_BATCHES, _STEP_SIZES, _TUNING_KEYS = (250, 2000), 4.0 ** np.arange(-4, 2), 2
_METHODS = DEFAULT, NAMED, "Optax", "SciPy, Sobol", "SciPy, independent"
_COLOURS = {method: f"C{number}" for number, method in enumerate(_METHODS)}
_LONGEST = 0.1  # seconds; a curve ends at the first run that takes more

Method = Callable[[int, int], Any]
"""Takes a budget and a seed to `x`."""


class Point(NamedTuple):
    seconds: float
    error: float


def measure(written: Written, method: Method, budget: int, seeds: Iterable[int]) -> Point:
    case, times, errors = written.case, [], []
    for seed in seeds:
        start = time.perf_counter()
        x = jax.block_until_ready(method(budget, seed))
        times.append(time.perf_counter() - start)
        errors.append(np.linalg.norm(case.error(x)))
    error = np.sqrt(np.mean(np.square(errors))) / np.linalg.norm(case.determined(case.solution))
    return Point(float(np.median(times)), float(np.nan_to_num(error, nan=np.inf)))


def compile_seconds(written: Written, method: Method, budget: int) -> float:
    first, second = (measure(written, method, budget, [0]).seconds for _ in range(2))
    return first - second


def curve(written: Written, method: Method, budgets: Iterable[int], keys: int) -> list[Point]:
    points: list[Point] = []
    for budget in budgets:
        measure(written, method, budget, range(keys))  # a smaller budget may need other programs
        points.append(measure(written, method, budget, range(keys)))
        if points[-1].seconds > _LONGEST:
            break
    return points


def time_to(error: float, points: list[Point]) -> float:
    """When the curve comes down to `error` for good; infinite if it does not."""
    above = [i for i, point in enumerate(points) if point.error > error]
    if not above:
        return points[0].seconds
    if above[-1] == len(points) - 1:
        return np.inf
    before, after = points[above[-1] : above[-1] + 2]
    if after.seconds < before.seconds:  # as when a smaller budget is left to a slower scheme
        return after.seconds
    share = np.log(before.error / error) / np.log(before.error / after.error)
    return before.seconds * (after.seconds / before.seconds) ** np.nan_to_num(share, nan=1)


def solver(written: Written, scheme: js.Scheme | None) -> Callable[[int, jax.Array], Any]:
    problem, x0 = written.case.problem, written.case.x0
    limit = "max_steps" if written.has_rows else "max_samples"
    return lambda budget, key: js.solve(problem, x0, scheme, key=key, **{limit: budget}).x


def by_default(written: Written, keys: list[jax.Array]) -> Method:
    run = solver(written, None)
    return lambda budget, seed: run(budget, keys[seed])


def under_jit(written: Written, keys: list[jax.Array]) -> Method:
    """The default's first scheme by name, in a program of the user's, as Optax's loop is."""
    run = tuned(solver(written, js.SubsampledNewton()))
    return lambda budget, seed: run(budget, keys[seed])


def optax_loop(written: Written, optimiser: Callable, batch: int) -> Callable:
    """Projected steps of one size, of which the last four fifths are averaged."""
    law, count = written.draws

    def draw(key: jax.Array) -> jax.Array:
        if law == "row":
            return jax.random.randint(key, (batch,), 0, count)
        return getattr(jax.random, law)(key, (count, batch))

    @tuned
    def run(step_size: float, steps: int, key: jax.Array) -> jax.Array:
        rule, y0, skipped = optimiser(step_size), jnp.asarray(written.y0), steps // 5

        def step(k: jax.Array, carry: Any) -> Any:
            y, state, anchor, total = carry
            samples = written.samples(jnp, draw(jax.random.fold_in(key, k)))
            updates, state = rule.update(written.mean(jnp, y, samples), state)
            y = written.project(optax.apply_updates(y, updates))
            # Summed about the last point left out, which keeps float32 accurate.
            anchor = jnp.where(k < skipped, y, anchor)
            return y, state, anchor, total + (y - anchor)

        _, _, anchor, total = jax.lax.fori_loop(0, steps, step, (y0, rule.init(y0), y0, 0 * y0))
        return anchor + total / (steps - skipped)

    return run


def tuned_optax(written: Written, keys: list[jax.Array]) -> tuple[str, Method, float]:
    """The setting with the least product of time and squared error, and its time to compile."""

    def method(run: Callable, batch: int, step_size: float) -> Method:
        return lambda budget, seed: written.to_x(
            np.asarray(run(step_size, budget // batch, keys[seed]), float)
        )

    trials, spare_seeds = [], range(len(keys) - _TUNING_KEYS, len(keys))
    for (name, optimiser), batch in itertools.product(_OPTIMISERS.items(), _BATCHES):
        run = optax_loop(written, optimiser, batch)
        compiling = compile_seconds(written, method(run, batch, 0.0), batch)
        for step_size in map(float, _STEP_SIZES):
            trial = method(run, batch, step_size)
            seconds, error = measure(written, trial, SAMPLES, spare_seeds)
            label = f"{name}, step {step_size:.2g}, batches of {batch:,}"
            trials.append((seconds * error**2, label, trial, compiling))
    return min(trials, key=lambda trial: trial[0])[1:]


def with_scipy(written: Written, *, sobol: bool) -> Method:
    law, count = written.draws

    def numbers(size: int, rng: np.random.Generator) -> np.ndarray:
        if not sobol:
            return (rng.standard_normal if law == "normal" else rng.random)((count, size))
        points = np.ascontiguousarray(qmc.Sobol(count, rng=rng).random(size).T)
        return ndtri(points + 2.0**-31) if law == "normal" else points

    def method(budget: int, seed: int) -> Any:
        drawn = budget
        if law != "row":
            drawn = written.samples(np, numbers(budget, np.random.default_rng(seed)))
        if written.fit is not None:
            return written.to_x(written.fit(drawn))
        return optimize.root(lambda y: written.mean(np, y, drawn), written.y0, tol=1e-7).x

    return method


def compare(name: str, written: Written, count: int) -> tuple[dict[str, list[Point]], Point]:
    """Each method's curve, and where Optax's ends."""
    print(name)
    keys = list(jax.random.split(jax.random.key(0), count + _TUNING_KEYS))
    ours = by_default(written, keys)
    first_ever = name == next(iter(PROBLEMS))
    compiling = compile_seconds(written, ours, 2**16)
    report("the default: compiling, s", compiling, at_most=3 if first_ever else None)
    setting, with_optax, compiling = tuned_optax(written, keys)
    report(f"Optax ({setting}): compiling, s", compiling)

    has_rows = written.has_rows
    budgets, sizes = (_STEPS, _STEPS) if has_rows else (BUDGETS, 2 ** np.arange(4, 22))
    curves = {
        DEFAULT: curve(written, ours, budgets, count),
        "Optax": [measure(written, with_optax, SAMPLES >> n, range(count)) for n in (6, 4, 2, 0)],
        "SciPy, Sobol": curve(written, with_scipy(written, sobol=True), sizes, count),
    }
    if written.is_smooth:
        named = under_jit(written, keys)
        report(f"{NAMED}: compiling, s", compile_seconds(written, named, 2**16))
        curves[NAMED] = curve(written, named, budgets, count)
    if not has_rows:
        curves["SciPy, independent"] = curve(
            written, with_scipy(written, sobol=False), sizes, count
        )
    goal = curves["Optax"][-1]
    report("Optax's error after two million samples", goal.error)
    for method, points in curves.items():
        seconds = goal.seconds if method == "Optax" else time_to(goal.error, points)
        label = "SciPy, every row" if has_rows and method.startswith("SciPy") else method
        missed = f" (not within {1e3 * points[-1].seconds:.0f})" if np.isinf(seconds) else ""
        report(f"{label}: time to that error, ms{missed}", 1e3 * seconds)
        if has_rows and method != "Optax":
            report(f"{label}: time for up to {_STEPS[-1]} steps, ms", 1e3 * points[-1].seconds)
    return curves, goal


def draw_picture(results: dict[str, tuple[dict[str, list[Point]], Point]]) -> None:
    figure = Figure(figsize=(3 * len(results), 3.2), layout="constrained")
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for ax, (name, (curves, goal)) in zip(panels, results.items(), strict=True):
        for method, points in curves.items():
            seconds, errors = np.transpose(points)
            ax.loglog(1e3 * seconds, errors, ".-", label=method, color=_COLOURS[method])
        ax.axhline(goal.error, color="grey", linestyle=":")
        ax.set(title=name, xlabel="warm time, ms", ylim=(None, min(ax.get_ylim()[1], 1)))
    panels[0].set_ylabel("relative error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(PICTURE, dpi=100)


def main(words: list[str], keys: int) -> None:
    names = [n for n in PROBLEMS if not words or any(w.lower() in n.lower() for w in words)]
    if not names:
        raise SystemExit(f"None of {words} is part of one of {list(PROBLEMS)}.")
    results = {name: compare(name, PROBLEMS[name](), keys) for name in names}

    def times(method: str) -> np.ndarray:
        """Where a method does not apply, the default takes its place."""
        curves = ((each.get(method, each[DEFAULT]), goal) for each, goal in results.values())
        return np.array([time_to(goal.error, points) for points, goal in curves])

    with_optax, scipy = (
        np.array([goal.seconds for _, goal in results.values()]),
        times("SciPy, Sobol"),
    )
    for method in (DEFAULT, NAMED):
        print(f"{method}, at the median")
        report("times sooner than Optax", np.median(with_optax / times(method)), at_least=100)
        report(
            "times sooner than SciPy with Sobol points",
            np.median(scipy / times(method)),
            at_least=3,
        )
    if not words:
        draw_picture(results)


if __name__ == "__main__":
    run_on_selection(main, __doc__, keys=10)
