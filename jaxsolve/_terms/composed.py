"""A term applied to a linear image of the variables."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsolve._base.arrays import (
    Flag,
    Numeric,
    PyTree,
    as_float_array,
    as_pytree_function,
    matmul,
    norm,
)
from jaxsolve._base.checks import Requirement, enforce, is_finite
from jaxsolve._base.dispatch import compiled
from jaxsolve._base.layout import Layout, as_variables
from jaxsolve._terms.base import Term
from jaxsolve._terms.resolvent import as_exact_term

# Up to this many entries, a dense product beats the scatter of a sparse one.
_DENSE_ENTRIES = 4096


class Composed(Term):
    """The term `Lᵀ A(L x)`: a penalty on `L x`, or the constraint that `L x` lies in a set.

    It has no cheap resolvent, so it goes among the terms of a `Problem`, which solves for a
    multiplier shaped like `L x` beside `x`.

    Args:
        term: The term `A`.
        linear_map: `L`, as a linear function of `x` that returns any PyTree, or as a matrix
            (dense, BCOO or SciPy sparse) that acts on all of `x` as one flat vector.

    Examples:
        >>> total_variation = Composed(jaxsolve.prox.L1(0.1), jnp.diff)
    """

    term: Term
    linear_map: "_LinearMap"

    def __init__(self, term: Term, linear_map: Callable[[PyTree], PyTree] | ArrayLike) -> None:
        term = as_exact_term(term, "Composed")
        first = _as_linear_map(linear_map)
        if isinstance(term, Composed):
            self.term, self.linear_map = term.term, _Chain(first, term.linear_map)
        else:
            self.term, self.linear_map = term, first

    def resolvent(self, x: PyTree, step_size: ArrayLike, key: jax.Array | None = None) -> PyTree:
        raise TypeError(
            "A Composed term has no resolvent of its own. Pass it among the terms of a "
            "`jaxsolve.Problem`, which handles the linear map through a multiplier."
        )

    def requirements(self) -> Iterable[Requirement]:
        for matrix in _matrices_in(self.linear_map):
            yield is_finite(matrix), "The `linear_map` of Composed must be finite."


def apply_linear_map(term: Composed, x: PyTree) -> PyTree:
    """`L x`."""
    return _apply_map(term.linear_map, as_variables(x, "x"))


def check_linear(term: Composed, x: PyTree) -> Flag:
    """Raise if the map is seen not to be linear on PyTrees like `x`, whose values are unused.

    A map that holds traced values cannot be judged yet: the result is then a traced flag.
    """
    if not callable(term.linear_map):
        return True
    not_linear = "The `linear_map` of Composed must be linear, but "
    with jax.ensure_compile_time_eval():
        keeps_zero, is_additive = _probe(term.linear_map, Layout(as_variables(x, "x")))
        enforce(
            [
                (keeps_zero, not_linear + "does not map 0 to 0. Put the offset in the term."),
                (is_additive, not_linear + "is not. Give a nonlinear limit as `constraints`."),
            ]
        )
        return keeps_zero & is_additive


class _SparseMatrix(eqx.Module):
    """A matrix as a list of entries. Repeated ones add up, and those out of range are padding."""

    rows: Numeric
    columns: Numeric
    values: Numeric
    shape: tuple[int, int] = eqx.field(static=True)

    def times(self, vector: jax.Array) -> jax.Array:
        gathered = vector.at[self.columns].get(mode="fill", fill_value=0)
        products = jnp.asarray(self.values, vector.dtype) * gathered
        return jnp.zeros(self.shape[0], vector.dtype).at[self.rows].add(products, mode="drop")


_LinearMap: TypeAlias = Callable[[PyTree], PyTree] | Numeric | _SparseMatrix


class _Chain(eqx.Module):
    """One linear map after another."""

    first: _LinearMap
    second: _LinearMap

    def __call__(self, x: PyTree) -> PyTree:
        return _apply_map(self.second, _apply_map(self.first, x))


def _as_linear_map(value: Any) -> _LinearMap:
    if callable(value):
        return as_pytree_function(value, "linear_map")
    is_sparse = hasattr(value, "todense")
    if not is_sparse:
        value = as_float_array(value, "linear_map")
    if len(value.shape) != 2:
        raise ValueError(
            "`linear_map` must be a function or a matrix with two axes, but has shape "
            f"{value.shape}. Write a single row as `row[None, :]`."
        )
    return _from_sparse(value) if is_sparse else value


def _from_sparse(matrix: Any) -> _LinearMap:
    height, width = map(int, matrix.shape)
    if height * width <= _DENSE_ENTRIES:
        return as_float_array(matrix.todense(), "linear_map")
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        rows, columns = entries.row, entries.col
    else:
        entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        entries = entries.update_layout(n_batch=0, n_dense=0)
        rows, columns = entries.indices.T
    return _SparseMatrix(rows, columns, as_float_array(entries.data, "linear_map"), (height, width))


def _matrices_in(linear_map: _LinearMap) -> list[Numeric]:
    if isinstance(linear_map, _Chain):
        return _matrices_in(linear_map.first) + _matrices_in(linear_map.second)
    if isinstance(linear_map, _SparseMatrix):
        return [linear_map.values]
    return [] if callable(linear_map) else [linear_map]


def _apply_map(linear_map: _LinearMap, x: PyTree) -> PyTree:
    layout = Layout(x)
    if callable(linear_map):
        with jax.default_matmul_precision("highest"):
            image = linear_map(x)
        if image is None:
            raise TypeError("The `linear_map` of Composed returned None; it must return `L x`.")
        return as_variables(image, "linear_map(x)")
    if linear_map.shape[1] != layout.size:
        raise ValueError(
            f"The `linear_map` of Composed has shape {linear_map.shape}, but x has "
            f"{layout.size} entries: it needs one column an entry."
        )
    if isinstance(linear_map, _SparseMatrix):
        return linear_map.times(layout.flatten(x))
    return matmul(jnp.asarray(linear_map, layout.dtype), layout.flatten(x))


@compiled
def _probe(linear_map: _LinearMap, layout: Layout) -> tuple[jax.Array, jax.Array]:
    """Whether `L 0 = 0`, and whether `L` respects one combination of two irregular points."""

    def image(vector: jax.Array) -> jax.Array:
        result = _apply_map(linear_map, layout.unflatten(vector))
        return Layout(result).flatten(result).astype(layout.dtype)

    u, v = np.random.default_rng(0).standard_normal((2, layout.size)).astype(layout.dtype)
    points = np.stack([0 * u, u, v, -2 * u - 3 * v])
    at_zero, at_u, at_v, combined = jax.vmap(image)(jnp.asarray(points))
    # Loose, since a map may cancel heavily: only what is evidently not linear is refused.
    rounding = 100 * float(jnp.finfo(layout.dtype).eps) * float(np.linalg.norm(points))
    slack = 1e-2 * (norm(at_u) + norm(at_v)) + rounding
    return jnp.all(at_zero == 0), norm(combined + 2 * at_u + 3 * at_v) <= slack


def image(term: Term, x: PyTree) -> PyTree:
    """`L x`, where a plain term has `L = I`."""
    return apply_linear_map(term, x) if isinstance(term, Composed) else x
