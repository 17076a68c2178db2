"""Generation and demand as a planner states them, and the checks that all parts share."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsolve.extend import Numeric, is_traced


def as_floats(what: str, value: ArrayLike) -> Numeric:
    """Unlike `as_float_array`, this reads a table's column of Python objects too."""
    try:
        return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be numeric, but got {value!r}.") from None


def numbers(owner: object, field: str, value: ArrayLike, *, infinite: bool = False) -> np.ndarray:
    """`value` as floats, or an error that names the item it belongs to."""
    array = as_floats(f"{owner}: `{field}`", value)
    if is_traced(array):
        raise TypeError(f"{owner}: `{field}` cannot be traced. Vary it through a `Scenario`.")
    array = np.asarray(array)
    if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
        raise ValueError(f"{owner}: `{field}` must be a finite number, but got {value!r}.")
    return array


class Record:
    """A part of a market, which names itself in its errors."""

    def _require(self, holds: bool | np.bool_ | np.ndarray, message: str) -> None:
        if holds is not True and not np.all(holds):
            raise ValueError(f"{self}: {message}")

    def _scalar(self, field: str, *, least: float = -math.inf, infinite: bool = False) -> float:
        value = getattr(self, field)
        # A large grid has a million of these, and nearly all are plain numbers.
        if not (isinstance(value, int | float) and math.isfinite(value)):
            value = numbers(self, field, value, infinite=infinite)
            self._require(value.ndim == 0, f"`{field}` must be one number.")
        self._require(value >= least, f"`{field}` must be at least {least:g}, but is {value:g}.")
        return float(value)

    def _series(self, field: str) -> np.ndarray:
        return numbers(self, field, getattr(self, field))


@dataclass(frozen=True)
class Technology(Record):
    """Generation of one kind at one bus: an existing plant, an option to invest, or both.

    Running at `q` MW costs `constant_cost + marginal_cost * q + quadratic_cost * q**2` an hour.

    Attributes:
        name: The kind, such as `"wind"`. Several buses may share it.
        bus: Where it is.
        marginal_cost: Per MWh; one number, or one a period.
        capacity: The MW that exist already. They are never retired.
        capacity_cost: Per MW added, for the span that the periods cover (usually a year).
            `None` means that none can be added.
        max_capacity: The most MW there can be, old and new together.
        availability: The share of capacity that can run; one number, or one a period.
        min_output: The MW that existing capacity must produce, as far as it is available.
        quadratic_cost: Per MW² and hour.
        constant_cost: Per hour, whatever the output.
        cost_steps: Pairs of MW and the marginal cost above that output, both rising. They make
            the cost of an existing plant piecewise linear; `marginal_cost` holds below the first.
    """

    name: Hashable
    bus: Hashable
    marginal_cost: ArrayLike = 0.0
    _: KW_ONLY
    capacity: float = 0.0
    capacity_cost: float | None = None
    max_capacity: float = math.inf
    availability: ArrayLike = 1.0
    min_output: float = 0.0
    quadratic_cost: float = 0.0
    constant_cost: float = 0.0
    cost_steps: Sequence[tuple[float, float]] = ()

    def __str__(self) -> str:
        return f"Technology {self.name!r} at bus {self.bus!r}"

    def __post_init__(self) -> None:
        self._series("marginal_cost")
        self._scalar("constant_cost")
        self._scalar("quadratic_cost", least=0)
        capacity = self._scalar("capacity", infinite=self.capacity_cost is None)
        self._require(
            self._scalar("min_output", infinite=True) <= capacity,
            f"`min_output` ({self.min_output} MW) is above `capacity` ({capacity:g} MW).",
        )
        largest = self._scalar("max_capacity", least=capacity, infinite=True)
        share = self._series("availability")
        self._require((share >= 0) & (share <= 1), "`availability` must lie between 0 and 1.")
        if self.capacity_cost is not None:
            self._require(
                self._scalar("capacity_cost", least=0) > 0 or largest < math.inf,
                "free capacity would be built without end. Give a positive `capacity_cost`, "
                "or a `max_capacity`.",
            )
        if (steps := self._series("cost_steps")).size:
            self._require(steps.shape[1:] == (2,), "`cost_steps` must be pairs of MW and cost.")
            costs = np.r_[self._series("marginal_cost").max(), steps[:, 1]]
            self._require(
                np.all(np.diff(steps[:, 0]) > 0) and np.all(np.diff(costs) >= 0),
                "`cost_steps` must rise in MW, and in cost from `marginal_cost` on.",
            )
            self._require(
                self.capacity_cost is None and not self.quadratic_cost,
                "`cost_steps` cannot go with a `capacity_cost` or a `quadratic_cost`.",
            )


@dataclass(frozen=True)
class Demand(Record):
    """Demand at a bus: a fixed `quantity`, or the curve `price = intercept - slope * MW`.

    Each value is one number, or one a period. Several demands at one bus add up.

    Attributes:
        bus: Where it is.
        quantity: The MW that must be served at any price.
        intercept: The price per MWh at which demand falls to zero.
        slope: How far the price falls for each MW more; positive.
    """

    bus: Hashable
    quantity: ArrayLike | None = None
    _: KW_ONLY
    intercept: ArrayLike | None = None
    slope: ArrayLike | None = None

    def __str__(self) -> str:
        return f"Demand at bus {self.bus!r}"

    def __post_init__(self) -> None:
        fixed = self.quantity is not None
        self._require(
            fixed == (self.intercept is None) == (self.slope is None),
            "give either `quantity`, or both `intercept` and `slope`.",
        )
        if fixed:
            self._series("quantity")
        else:
            self._series("intercept")
            self._require(
                self._series("slope") > 0,
                "`slope` must be positive: the curve is price = intercept - slope * MW.",
            )

    @classmethod
    def through(
        cls, bus: Hashable, quantity: ArrayLike, price: ArrayLike, elasticity: float
    ) -> "Demand":
        """The linear demand that takes `quantity` at `price`, with that elasticity there.

        The sign of `elasticity` is ignored.
        """
        owner = f"Demand at bus {bus!r}"
        mw, level = numbers(owner, "quantity", quantity), numbers(owner, "price", price)
        response = np.abs(numbers(owner, "elasticity", elasticity))
        if not (np.all(mw > 0) and np.all(level > 0) and np.all(response > 0)):
            raise ValueError(
                f"{owner}: `quantity` and `price` must be positive, and `elasticity` not zero."
            )
        # Series keep their labels, for the market to hold against its periods.
        if isinstance(quantity, pd.Series):
            mw = quantity.astype(float)
        if isinstance(price, pd.Series):
            level = price.astype(float)
        return cls(
            bus, intercept=level * (1 + 1 / response), slope=np.asarray(level) / (response * mw)
        )
