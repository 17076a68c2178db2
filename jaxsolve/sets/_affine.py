"""Half-spaces, hyperplanes and affine subspaces."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsolve._base.arrays import Numeric, PyTree, dot, matmul
from jaxsolve._base.boundary import labels_of, with_labels
from jaxsolve._base.checks import Requirement, enforce, is_finite
from jaxsolve._base.layout import as_variables
from jaxsolve._numerics.rounding import storage_error, sum_error
from jaxsolve._terms.base import ConvexSet
from jaxsolve._terms.parameters import (
    aligned,
    as_parameter,
    as_scalar,
    cast,
    check_against_point,
    map_vectors,
    readable,
)
from jaxsolve.sets._shared import as_linear_system, check_columns, safe_scale


class _OneRow(ConvexSet):
    normal: PyTree
    offset: Numeric

    def __init__(self, normal: PyTree, offset: ArrayLike) -> None:
        self.normal = as_parameter(normal, "normal")
        self.offset = as_scalar(offset, "offset")


class Halfspace(_OneRow):
    """The points with `⟨normal, x⟩ ≤ offset`.

    Args:
        normal: A number, or a value for each entry of `x`, as for the bounds of a `Box`.
        offset: A number; `inf` lifts the constraint.
    """

    def project(self, x: PyTree) -> PyTree:
        numbers = {"offset": self.offset, "error": storage_error(x)}
        return map_vectors(onto_halfspace, x, per_entry={"normal": self.normal}, per_vector=numbers)

    def requirements(self) -> Iterator[Requirement]:
        _, (offset,) = readable(self.offset)
        yield offset > -np.inf, "The half-space is empty: `offset` must not be -inf or NaN."
        yield from _normal_requirements(
            self.normal, offset >= 0, "The half-space is empty: `normal` is zero and `offset` < 0."
        )


class Hyperplane(_OneRow):
    """The points with `⟨normal, x⟩ = offset`.

    Args:
        normal: A number, or a value for each entry of `x`, as for the bounds of a `Box`.
        offset: A number.
    """

    def project(self, x: PyTree) -> PyTree:
        return map_vectors(
            _onto_hyperplane,
            x,
            per_entry={"normal": self.normal},
            per_vector={"offset": self.offset},
        )

    def requirements(self) -> Iterator[Requirement]:
        _, (offset,) = readable(self.offset)
        yield is_finite(offset), "The hyperplane is empty: `offset` must be finite."
        yield from _normal_requirements(
            self.normal,
            offset == 0,
            "The hyperplane is empty: `normal` is zero but `offset` is not.",
        )


def _normal_requirements(
    normal: PyTree, may_be_zero: Numeric, message: str
) -> Iterator[Requirement]:
    for (leaf,) in aligned(normal=normal):
        yield is_finite(leaf), "`normal` must be finite."
        may_be_zero = may_be_zero | (leaf != 0).any()
    yield may_be_zero, message


@jax.jit
def onto_halfspace(
    x: jax.Array, normal: jax.Array, offset: jax.Array, error: jax.Array | float = 0.0
) -> jax.Array:
    scale, error = safe_scale(normal), error + sum_error(x.size, x.dtype)
    is_lifted = offset == jnp.inf
    offset = jnp.where(is_lifted, 0, offset)
    height = dot(normal / scale, x) + _margin(x, normal / scale, error)
    inside = (height <= offset / scale) | is_lifted
    return jnp.where(inside, x, _onto_hyperplane(x, normal, jnp.where(inside, 0, offset), error))


@jax.jit
def _onto_hyperplane(
    x: jax.Array, normal: jax.Array, offset: jax.Array, error: jax.Array | None = None
) -> jax.Array:
    """With `error`, the point lies below the plane by that share of its terms."""
    scale = safe_scale(normal)
    normal, offset = normal / scale, offset / scale
    square = dot(normal, normal)
    direction = normal / jnp.where(square == 0, 1, square)
    x = x - (dot(normal, x) - offset) * direction
    # From afar, the first pass misses the plane by the rounding error of x.
    excess = dot(normal, x) - offset
    return x - (excess if error is None else excess + _margin(x, normal, error)) * direction


def _margin(x: jax.Array, normal: jax.Array, error: jax.Array | float) -> jax.Array:
    margin = jax.lax.stop_gradient(dot(jnp.abs(normal), error * jnp.abs(x)))
    return jnp.where(jnp.isfinite(margin), margin, 0)


class Affine(ConvexSet):
    """The points with `A x = b`, where `x` is read as one vector.

    `A` is factorised once, here. Its rows may be redundant, but must not contradict each other.

    Args:
        A: A matrix with a column for each entry of `x`.
        b: A vector with an entry for each row.
    """

    basis: Numeric
    """Orthonormal rows that span those of `A`, padded with zeros."""
    coordinates: Numeric
    """`basis @ x` for every `x` in the set; NaN if there is none."""

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        A, b = as_linear_system(A, b)
        basis, self.coordinates = _orthonormalize(A, b)
        self.basis = with_labels(basis, labels_of(A)[-1:])

    def project(self, x: PyTree) -> PyTree:
        def onto_subspace(x: jax.Array) -> jax.Array:
            check_columns(self.basis, x)
            return _onto_subspace(x, cast(self.basis, x.dtype), cast(self.coordinates, x.dtype))

        check_against_point(as_variables(x, "x"), "x", {"A": self.basis})
        return map_vectors(onto_subspace, x)

    def requirements(self) -> Iterator[Requirement]:
        yield (
            is_finite(self.coordinates),
            "The affine set is empty: the equations `A x = b` are inconsistent.",
        )


@jax.jit
def _onto_subspace(x: jax.Array, basis: jax.Array, coordinates: jax.Array) -> jax.Array:
    for _ in range(2):  # as for a hyperplane
        x = x - matmul(matmul(basis, x) - coordinates, basis)
    return x


def _orthonormalize(A: Numeric, b: Numeric) -> tuple[Numeric, Numeric]:
    """An equivalent system with orthonormal rows, whose right side is NaN if there is none."""
    coarsest = max(float(jnp.finfo(t).eps) for t in (A.dtype, b.dtype, jnp.result_type(float)))
    for name, value in (("A", A), ("b", b)):
        enforce([(is_finite(readable(value)[1][0]), f"`{name}` must be finite.")])
    xp, (A, b, sizes, whitening, basis) = readable(A, b, *_factorize(A))
    product: Callable = np.matmul if xp is np else matmul
    is_consistent = ((A != 0).any(axis=1) | (b == 0)).all()
    A, b = A / sizes[:, None], b / sizes
    coordinates = product(whitening, b)
    nearest = product(coordinates, basis)
    size = (product(abs(A), abs(nearest)) + abs(b)).max(initial=0)
    is_consistent &= (abs(product(A, nearest) - b) <= coarsest ** (2 / 3) * size).all()
    return basis, xp.where(is_consistent, coordinates, np.nan)


def _factorize(A: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    """Row `sizes`, and `basis = whitening @ (A / sizes)`; in float64 if `A` is known."""
    eps = float(jnp.finfo(A.dtype).eps)
    xp, (A,) = readable(A)
    A = A.astype(np.float64) if xp is np else A

    def constant(value: Any) -> Any:
        return value if xp is np else jax.lax.stop_gradient(value)

    product: Callable = np.matmul if xp is np else matmul

    sizes = constant(abs(A).max(axis=1, initial=0))
    sizes = xp.where(sizes > 0, sizes, 1)
    A = A / sizes[:, None]
    left, singular, _ = xp.linalg.svd(constant(A), full_matrices=False)
    is_kept = singular > 8 * eps * xp.linalg.norm(constant(A))
    whitening = xp.where(is_kept, 1 / xp.where(is_kept, singular, 1), 0)[:, None] * left.T
    basis = product(whitening, A)
    # Newton–Schulz steps keep the span and restore orthonormality, near A as well as at it. So they
    # give the derivatives, which those of the SVD do not at repeated singular values.
    for _ in range(2):
        polish = 1.5 * xp.eye(len(basis), dtype=A.dtype) - 0.5 * product(basis, basis.T)
        whitening, basis = product(polish, whitening), product(polish, basis)
    return sizes, whitening, basis
