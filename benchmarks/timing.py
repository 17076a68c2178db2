"""How every benchmark times a call and reports a ratio."""

import functools
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxsolve._base.backend import cpu_options


def tuned(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jit`, with the options and the products of a plain `solve` on a CPU, for peers too."""

    @functools.wraps(function)
    def traced(*args: Any, **named: Any) -> Any:
        with jax.default_matmul_precision("default"):
            return function(*args, **named)

    return jax.jit(traced, compiler_options=cpu_options(), **options)


def seconds(function: Callable[..., Any], *args: Any) -> float:
    """The time of one call, until its results are ready."""
    start = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - start


def best_seconds(function: Callable[..., Any], *args: Any, budget: float = 1.0) -> float:
    """The least time of repeated calls, after one that compiles: at least three, for `budget` s."""
    seconds(function, *args)
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        times.append(seconds(function, *args))
    return min(times)


def race(runs: dict[str, Callable[[], Any]], rounds: int = 6) -> list[float]:
    """Print and return each run's least time. They take turns, since a machine's speed drifts."""
    times = [[best_seconds(run, budget=0.2) for run in runs.values()] for _ in range(rounds)]
    least = [min(column) for column in zip(*times, strict=True)]
    for name, time_taken in zip(runs, least, strict=True):
        report(f"{name}, ms", 1e3 * time_taken)
    return least


def report(
    what: str, value: float, *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """Print one figure, and whether it meets its target."""
    verdict = ""
    if at_least is not None:
        verdict = f"target ≥ {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target ≤ {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    print(f"  {what:<66}{value:>10.4g}  {verdict}", flush=True)


def print_hardware() -> None:
    device = jax.devices()[0]
    processor = platform.processor() or platform.machine()
    description = Path("/proc/cpuinfo")
    if description.exists():
        names = [line for line in description.read_text().splitlines() if "model name" in line]
        processor = names[0].partition(":")[2].strip() if names else processor
    print(
        f"{processor}, {os.cpu_count()} cores; jax {jax.__version__} on "
        f"{jax.device_count()} × {device.device_kind}; Python {platform.python_version()}"
    )


def data_folder() -> Path | None:
    """The folder of public data sets, or `None`, with the reason printed."""
    if folder := os.environ.get("JAXSOLVE_DATA"):
        return Path(folder)
    print("  skipped: set JAXSOLVE_DATA to the folder of public data sets")
    return None
