"""A market as arrays, in MW and money: the form that the solvers read."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxsolve.power._lines import Candidate, DCLine, Line, Upgrade
from jaxsolve.power._records import Demand, Technology


class Grid(NamedTuple):
    """Branches are the existing lines, followed by the new lines among the candidates."""

    start: Int[np.ndarray, " branch"]
    end: Int[np.ndarray, " branch"]
    reactance: Float[np.ndarray, " branch"]  # radians per MW
    shift: Float[np.ndarray, " branch"]  # radians
    length: Float[np.ndarray, " branch"]
    rating: Float[np.ndarray, " branch"]  # before anything is built, so 0 for a new line
    lower: Float[np.ndarray, " branch"]  # the flows at the angle limits
    upper: Float[np.ndarray, " branch"]
    island: Int[np.ndarray, " bus"]  # before anything is built; the hub's is 0
    reference: Int[np.ndarray, " island"]  # one bus of each


class DCLines(NamedTuple):
    start: Int[np.ndarray, " line"]
    end: Int[np.ndarray, " line"]
    lower: Float[np.ndarray, " line"]
    upper: Float[np.ndarray, " line"]
    loss: Float[np.ndarray, " line"]
    cost: Float[np.ndarray, " line"]
    fixed_loss: Float[np.ndarray, " bus"]


class Options(NamedTuple):
    """The candidates. Each adds its size to the rating of one branch."""

    branch: np.ndarray
    sized: np.ndarray  # whether the planner chooses the size
    largest: np.ndarray  # the size, where it is fixed
    cost: np.ndarray
    cost_per_mw: np.ndarray


class Plants(NamedTuple):
    """The technologies."""

    bus: Int[np.ndarray, " plant"]
    constant_cost: Float[np.ndarray, " plant"]
    availability: Float[np.ndarray, "period plant"]
    existing: Float[np.ndarray, " plant"]
    max_capacity: Float[np.ndarray, " plant"]
    capacity_cost: Float[np.ndarray, " plant"]
    expandable: np.ndarray  # the positions of those that can add capacity


class Segments(NamedTuple):
    """The pieces of the plants' cost curves. An expandable plant has one, and those come first."""

    plant: Int[np.ndarray, " segment"]
    marginal_cost: Float[np.ndarray, "period segment"]
    quadratic_cost: Float[np.ndarray, " segment"]
    lower: Float[np.ndarray, "period segment"]
    upper: Float[np.ndarray, "period segment"]  # of existing capacity


class Loads(NamedTuple):
    """Fixed demand, and the demand curves."""

    fixed: Float[np.ndarray, "period bus"]
    bus: Int[np.ndarray, " curve"]
    intercept: Float[np.ndarray, "period curve"]
    slope: Float[np.ndarray, "period curve"]


class Data(NamedTuple):
    grid: Grid
    dc_lines: DCLines
    options: Options
    plants: Plants
    segments: Segments
    loads: Loads
    hours: np.ndarray
    power_unit: np.ndarray  # typical sizes, by which the solvers divide
    price_unit: np.ndarray

    @property
    def money_unit(self) -> np.ndarray:
        return self.power_unit * self.price_unit * self.hours.sum()


def _column(records: Sequence[object], field: str) -> np.ndarray:
    return np.array([getattr(record, field) or 0 for record in records], float)


def _by_period(records: Sequence[object], field: str, periods: int) -> np.ndarray:
    table = np.zeros((periods, len(records)))
    for column, record in enumerate(records):
        values = np.asarray(getattr(record, field), float)
        if values.shape not in ((), (periods,)):
            raise ValueError(
                f"{record}: `{field}` has shape {values.shape}, but the market has {periods} "
                "period(s). Give one number, or one a period."
            )
        table[:, column] = values
    return table


def _buses(records: Sequence[object], field: str, position: Mapping[Hashable, int]) -> np.ndarray:
    for record in records:
        if (bus := getattr(record, field)) not in position:
            raise ValueError(f"{record}: unknown bus {bus!r}. Add it to the buses, or correct it.")
    return np.array([position[getattr(record, field)] for record in records], np.int32)


def islands(buses: int, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """A label for each bus, shared by those that are connected."""
    links = coo_array((np.ones(len(start)), (start, end)), shape=(buses, buses))
    return connected_components(links, directed=False)[1]


def grid_of(
    lines: Sequence[Line],
    candidates: Sequence[Candidate],
    position: Mapping[Hashable, int],
    hub: int,
    base_mva: float,
) -> Grid:
    branches, old = [*lines, *candidates], slice(len(lines))
    start, end = (_buses(branches, field, position) for field in ("from_bus", "to_bus"))
    reactance, shift = _column(branches, "reactance") / base_mva, np.zeros(len(branches))
    reactance[old] *= _column(lines, "tap")
    shift[old] = np.radians(_column(lines, "shift"))
    rating = np.r_[[line.limit or np.inf for line in lines], np.zeros(len(candidates))]

    unlimited = np.outer([-1, 1], np.full(len(branches), np.inf))
    angles = unlimited.copy()
    angles[:, old] = np.radians([_column(lines, "min_angle"), _column(lines, "max_angle")])
    is_tie = reactance == 0
    flows = np.sort((angles - shift) / np.where(is_tie, 1, reactance), axis=0)
    slack = np.where(is_tie, 0, rating)
    for line in np.flatnonzero((flows[0] > slack) | (flows[1] < -slack)).tolist():
        raise ValueError(f"{lines[line]}: no flow within its rating meets its angle limits.")
    lower, upper = np.where(is_tie, unlimited, flows)

    label = islands(len(position), start[old], end[old])
    island = np.where(label == label[hub], 0, np.where(label == 0, label[hub], label))
    reference = np.unique(island, return_index=True)[1]
    reference[0] = hub
    length = _column(branches, "length")
    indices = (part.astype(np.int32) for part in (island, reference))
    return Grid(start, end, reactance, shift, length, rating, lower, upper, *indices)


def dc_lines_of(lines: Sequence[DCLine], position: Mapping[Hashable, int]) -> DCLines:
    start, end = (_buses(lines, field, position) for field in ("from_bus", "to_bus"))
    lower, upper, loss, cost, fixed = (
        _column(lines, field)
        for field in ("min_flow", "max_flow", "loss", "marginal_cost", "fixed_loss")
    )
    at_bus = np.bincount(end, fixed, len(position)).astype(float)
    return DCLines(start, end, lower, upper, loss, cost, at_bus)


def options_of(
    candidates: Sequence[Candidate | Upgrade], lines: Mapping[Hashable, Line]
) -> Options:
    """`lines` holds the existing ones by name."""
    position, new = {name: index for index, name in enumerate(lines)}, itertools.count(len(lines))
    for upgrade in (option for option in candidates if isinstance(option, Upgrade)):
        if upgrade.line not in lines:
            known = ", ".join(map(repr, itertools.islice(lines, 12))) or "none"
            raise ValueError(f"{upgrade}: no existing line has this name. The market has: {known}.")
        if (lines[upgrade.line].limit or np.inf) == np.inf:
            raise ValueError(f"{upgrade}: the line has no `limit` to raise.")
    branch = [position[c.line] if isinstance(c, Upgrade) else next(new) for c in candidates]
    return Options(
        branch=np.array(branch, np.int32),
        sized=np.array([line.size is None for line in candidates], bool),
        largest=np.array([line.size or line.max_size for line in candidates], float),
        cost=_column(candidates, "cost"),
        cost_per_mw=_column(candidates, "cost_per_mw"),
    )


def plants_of(
    technologies: Sequence[Technology], position: Mapping[Hashable, int], periods: int
) -> Plants:
    can_grow = [plant.capacity_cost is not None for plant in technologies]
    return Plants(
        bus=_buses(technologies, "bus", position),
        constant_cost=_column(technologies, "constant_cost"),
        availability=_by_period(technologies, "availability", periods),
        existing=_column(technologies, "capacity"),
        max_capacity=_column(technologies, "max_capacity"),
        capacity_cost=_column(technologies, "capacity_cost"),
        expandable=np.flatnonzero(can_grow).astype(np.int32),
    )


def segments_of(technologies: Sequence[Technology], plants: Plants) -> Segments:
    """A plant's first segment is its output up to the first step, and each other what it adds."""
    pieces: list[tuple[float, ...]] = []
    for index, each in sorted(enumerate(technologies), key=lambda at: at[1].capacity_cost is None):
        mw, costs = np.asarray(each.cost_steps, np.float64).reshape(-1, 2).T
        pieces += zip(itertools.repeat(index), [-np.inf, *mw], [*mw, np.inf], [np.nan, *costs])
    owner, begins, ends, step_cost = np.transpose(pieces)
    plant, is_first = owner.astype(np.int32), np.isinf(begins)
    most = plants.availability * np.where(plants.availability > 0, plants.existing, 0)
    least = np.minimum(_column(technologies, "min_output"), most)
    lower, upper = (
        np.clip(output[:, plant], begins, ends) - np.where(is_first, 0, begins)
        for output in (least, most)
    )
    first_cost = _by_period(technologies, "marginal_cost", len(most))[:, plant]
    quadratic = _column(technologies, "quadratic_cost")[plant]
    return Segments(plant, np.where(is_first, first_cost, step_cost), quadratic, lower, upper)


def loads_of(demand: Sequence[Demand], position: Mapping[Hashable, int], periods: int) -> Loads:
    rigid = [load for load in demand if load.quantity is not None]
    curves = [load for load in demand if load.quantity is None]
    fixed = np.zeros((periods, len(position)))
    np.add.at(fixed.T, _buses(rigid, "bus", position), _by_period(rigid, "quantity", periods).T)
    return Loads(
        fixed,
        _buses(curves, "bus", position),
        _by_period(curves, "intercept", periods),
        _by_period(curves, "slope", periods),
    )


def units(
    plants: Plants, segments: Segments, loads: Loads, hours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A typical power, and the median cost of the MW that the merit order calls on at the peak.

    A penalty that is never paid therefore does not move the price, however many plants have it.
    """
    demand = np.c_[np.abs(loads.fixed), np.maximum(loads.intercept, 0) / loads.slope].max(axis=0)
    power = np.linalg.norm(demand) / 2 or 1.0
    size, new = segments.upper.mean(axis=0), plants.expandable
    size[: len(new)] += plants.max_capacity[new] - plants.existing[new]
    size = np.clip(size, 0, demand.sum())
    costs = np.abs(segments.marginal_cost).mean(axis=0)
    costs += segments.quadratic_cost * np.minimum(size, power)
    costs += plants.capacity_cost[segments.plant] / hours.sum()
    order = np.argsort(costs)
    called = np.diff(np.minimum(np.cumsum(size[order]), demand.sum()), prepend=0)
    paid = np.cumsum(np.where(costs[order] > 0, called, 0))
    price = costs[order][np.searchsorted(paid, paid[-1] / 2)] if paid[-1] else 1.0
    # The curves' whole demand is never bought from plants that cost more than anyone will pay.
    if not loads.fixed.any() and loads.intercept.max(initial=0) > 0:
        price = min(price, loads.intercept.max())
    return np.asarray(power, float), np.asarray(price, float)
