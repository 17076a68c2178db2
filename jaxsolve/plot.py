"""Pictures of runs: convergence, a comparison of schemes, a sweep and a trajectory.

Each function draws on `ax`, by default new axes, and returns them. Matplotlib comes with the extra
`plot`.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsolve import History, Iterate, Oracle, Problem, Scheme, Solution
from jaxsolve.extend import PyTree

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ModuleNotFoundError as error:
    if str(error.name).partition(".")[0] != "matplotlib":
        raise
    raise ModuleNotFoundError(
        "`jaxsolve.plot` needs matplotlib. Install it with `pip install 'jaxsolve[plot]'`.",
        name=error.name,
    ) from None

__all__ = ["comparison", "convergence", "sweep", "trajectory"]

_FIELD_SAMPLES = 256
_ARROWS = 19  # along each side


def convergence(
    solution: Solution,
    values: ArrayLike | None = None,
    *,
    against: Literal["steps", "samples"] = "steps",
    band: float = 0.8,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw what `record` stored. The runs of a vmapped solve become a median and a band.

    A run that stopped early keeps its last value, so the median is always over the same runs.

    Args:
        solution: From a solve whose `record` gives one number, such as an error or a residual.
        values: What to draw in place of `history.values`, shaped like `history.steps`.
        against: What the horizontal axis counts.
        band: The share of the runs that the band holds; 0 for no band.
        label: The curve's name in the legend.
        ax: The axes to draw on.
    """
    if against not in ("steps", "samples"):
        raise ValueError(f'`against` must be "steps" or "samples", but got {against!r}.')
    history = _history(solution)
    effort = np.asarray(getattr(history, against), float)
    leaves = jax.tree.leaves(history.values) if values is None else [values]
    if [np.shape(leaf) for leaf in leaves] != [effort.shape]:
        raise ValueError(
            "There must be one number for each record. Have `record` return one, or pass `values` "
            f"of shape {effort.shape}."
        )
    effort, heights = (np.reshape(v, (-1, effort.shape[-1])) for v in (effort, leaves[0]))
    taken = np.isfinite(effort)
    grid = np.unique(np.nanmedian(effort[:, taken.any(axis=0)], axis=0))
    curves = [
        np.interp(grid, spent[kept], np.asarray(height, float)[kept], left=np.nan)
        for spent, height, kept in zip(effort, heights, taken, strict=True)
        if kept.any()
    ]
    ax = _draw_band(grid, np.transpose(curves), band, ax, label=label)
    ax.set(xscale="log", xlabel=against)
    return ax


def comparison(
    solutions: Mapping[str, Solution],
    *,
    against: Literal["steps", "samples"] = "samples",
    band: float = 0.8,
    ax: Axes | None = None,
) -> Axes:
    """Draw the `convergence` of several schemes, by default against the samples that they spent.

    Args:
        solutions: Each scheme's solution, under its name in the legend.
        against: What the horizontal axis counts.
        band: The share of the runs that each band holds.
        ax: The axes to draw on.
    """
    if not isinstance(solutions, Mapping):
        raise TypeError('`solutions` must be a dict such as {"extragradient": sol}.')
    for name, solution in solutions.items():
        ax = convergence(solution, against=against, band=band, label=str(name), ax=ax)
    return _axes(ax)


def sweep(
    parameter: ArrayLike,
    outcome: Solution | ArrayLike,
    *,
    band: float = 0.8,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an outcome against the parameter that was swept.

    Args:
        parameter: The `n` values that were tried.
        outcome: A vmapped `Solution`, whose residual is drawn, or any `n` numbers. Further axes
            are replications. A cross on the top edge marks each value at which a run had no
            success, or a number is not finite.
        band: The share of the replications that the band holds.
        label: The curve's name in the legend.
        ax: The axes to draw on.
    """
    tried = np.asarray(parameter, float)
    heights = np.asarray(outcome.residual if isinstance(outcome, Solution) else outcome, float)
    if tried.ndim != 1 or not tried.size or heights.shape[:1] != tried.shape:
        raise ValueError(
            "`parameter` must be a vector with an entry for each row of `outcome`, but their "
            f"shapes are {tried.shape} and {heights.shape}."
        )
    failed = ~np.isfinite(heights)
    if isinstance(outcome, Solution):
        failed |= ~np.asarray(outcome.success)
    order = np.argsort(tried)
    heights, failed = (v.reshape(len(tried), -1)[order] for v in (heights, failed))
    tried = tried[order]

    ax = _draw_band(tried, heights, band, ax, label=label, marker=".")
    if (bad := tried[failed.any(axis=1)]).size:
        color, edge = ax.lines[-1].get_color(), ax.get_xaxis_transform()
        ax.scatter(bad, np.ones_like(bad), color=color, marker="x", transform=edge, clip_on=False)
        ax.update_datalim(np.c_[bad, bad], updatey=False)
    # A geometric grid has its median well below its middle.
    if tried[0] > 0 and np.median(tried) - tried[0] < 0.3 * np.ptp(tried):
        ax.set_xscale("log")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.autoscale_view()
    if isinstance(outcome, Solution):
        ax.set_ylabel("residual")
    return ax


def trajectory(
    problem: Problem,
    solution: Solution,
    *,
    x0: PyTree = None,
    key: jax.Array | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the path of a problem in two variables, over arrows in the direction of `−E[F]`.

    Args:
        problem: The problem. The arrows ignore its terms and constraints.
        solution: From a solve with `record=lambda x: x`. A vmapped one gives a path for each run.
        x0: The starting point, which the history does not hold, to begin the path there.
        key: Chooses the samples behind the arrows; by default a fixed one.
        label: The path's name in the legend.
        ax: The axes to draw on. Arrows from an earlier call are drawn afresh over the wider view.
    """
    history = _history(solution)
    leading = history.steps.shape
    leaves, structure = jax.tree.flatten(history.values)
    columns = [np.reshape(leaf, (history.steps.size, -1)) for leaf in leaves]
    shapes = [leaf.shape[len(leading) :] for leaf in leaves]
    final = [np.shape(leaf)[len(leading) - 1 :] for leaf in jax.tree.leaves(solution.x)]
    if sum(column.shape[1] for column in columns) != 2 or shapes != final:
        raise ValueError("`solution` must have two variables, and come from record=lambda x: x.")
    paths = np.concatenate(columns, axis=1).reshape(-1, leading[-1], 2)
    if x0 is not None:
        starts = np.concatenate([np.reshape(v, -1) for v in jax.tree.leaves(x0)])
        if starts.size != 2:
            raise ValueError(f"`x0` must be one point of two numbers, but has {starts.size}.")
        paths = np.concatenate([np.broadcast_to(starts, (len(paths), 1, 2)), paths], axis=1)

    ax = _axes(ax)
    for arrows in [c for c in ax.collections if c.get_gid() == "field"]:
        arrows.remove()
    color = None
    for index, path in enumerate(paths):
        path = path[np.isfinite(path).all(axis=1)]
        name = None if index else label
        (line,) = ax.plot(*path.T, color=color, label=name, marker="o", markevery=[-1])
        color = line.get_color()

    def as_variables(point: jax.Array) -> PyTree:
        pieces = zip(jnp.split(point, len(leaves)), shapes, leaves, strict=True)
        parts = [piece.reshape(shape).astype(like.dtype) for piece, shape, like in pieces]
        return jax.tree.unflatten(structure, parts)

    _draw_field(ax, problem, as_variables, jax.random.key(0) if key is None else key)
    if label is not None:
        ax.legend()
    return ax


class _Evaluate(Scheme):
    """A step whose answer is the mean operator, so that any kind of sampler will do."""

    batch_size: int = eqx.field(static=True, default=_FIELD_SAMPLES)

    def advance(self, oracle: Oracle, current: Iterate) -> Iterate:
        return Iterate(current.x, answer=oracle.mean(current.x))


def _draw_field(
    ax: Axes, problem: Problem, as_variables: Callable[[jax.Array], PyTree], key: jax.Array
) -> None:
    free = Problem(problem.operator, sampler=problem.sampler, args=problem.args)
    scheme = _Evaluate()

    def operator(point: jax.Array) -> jax.Array:
        state, _ = scheme.step(free, scheme.init(free, as_variables(point)), key)
        return jnp.concatenate([v.ravel() for v in jax.tree.leaves(scheme.solution(state))])

    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    sides = (np.linspace(low, high, 2 * _ARROWS + 1)[1::2] for low, high in limits)
    points = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    field = -np.asarray(jax.jit(jax.vmap(operator))(points), float)
    # Each arrow spans the same share of a cell, however the axes are scaled.
    with np.errstate(invalid="ignore", divide="ignore"):
        cells = np.linalg.norm(field / (np.ptp(limits, axis=1) / _ARROWS), axis=1, keepdims=True)
        field = 0.7 * field / cells
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"}
    ax.quiver(*points.T, *field.T, color="0.72", zorder=0, gid="field", **style)
    ax.set_xlim(*limits[0], auto=None)
    ax.set_ylim(*limits[1], auto=None)


def _draw_band(x: np.ndarray, runs: np.ndarray, band: float, ax: Axes | None, **style: Any) -> Axes:
    """The median of each row of `runs`, and the band that holds its middle."""
    if not 0 <= band <= 1:
        raise ValueError(f"`band` must be a share from 0 to 1, but got {band}.")
    runs = np.where(np.isfinite(runs), runs, np.nan)
    low, median, high = np.quantile(runs, [(1 - band) / 2, 0.5, (1 + band) / 2], axis=1)
    ax = _axes(ax)
    (line,) = ax.plot(x, median, **style)
    if band and runs.shape[1] > 1:
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)

    drawn = np.concatenate([np.asarray(curve.get_ydata(), float) for curve in ax.lines])
    positive = drawn[drawn > 0]
    spans_decades = positive.size and positive.max() > 30 * positive.min()
    ax.set_yscale("log" if spans_decades and not np.any(drawn < 0) else "linear")
    ax.grid(alpha=0.25)
    if style["label"] is not None:
        ax.legend()
    return ax


def _history(solution: Solution) -> History:
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must come from js.solve, but got {type(solution).__name__}.")
    if solution.history is None:
        raise ValueError("`solution` has no history. Pass `record` and `max_steps` to js.solve.")
    if not np.isfinite(np.asarray(solution.history.steps)).any():
        raise ValueError("`solution` stopped before its first record. Lower `record_every`.")
    return solution.history


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax
