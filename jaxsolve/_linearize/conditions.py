"""The optimality conditions of a problem, in the form in which Newton's method takes them.

The unknown is `v = (x, y, μ)`, where `y` holds the multipliers of the linear rows `R` and `μ` those
of `constraints`:

    0 ∈ (F(x) + ∇g(x)ᵀμ + Rᵀy,  −R x,  −g(x)) + A(v)

If every term is polyhedral, `A` acts entry by entry, and the sums and faces of a set are among the
rows. Otherwise `v` is the lifted vector of the `Inclusion`, and `A` is known by its resolvent.
"""

from functools import cached_property

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsolve._base.arrays import PyTree, Vector, matmul
from jaxsolve._base.layout import Layout, layout_like
from jaxsolve._base.smoothness import has_forward_derivative, may_jump, may_jump_in_draws
from jaxsolve._numerics.complementarity import Bounds, Matrix, nearest_subgradient
from jaxsolve._numerics.linear import matrix_of
from jaxsolve._numerics.semismooth import Resolved
from jaxsolve._problem.inclusion import Inclusion
from jaxsolve._problem.lift import Block
from jaxsolve._problem.polyhedral import Polyhedral, free, inverse, polyhedral_form
from jaxsolve._sampling.engine import at_sample
from jaxsolve._sampling.groups import Groups
from jaxsolve._sampling.sources import Batch
from jaxsolve._sampling.streams import Stream
from jaxsolve._terms.base import Term
from jaxsolve._terms.composed import Composed

_MOST_ROWS = 1000  # of one set; with more, its own projection is cheaper than a dense solve


class Conditions:
    """The conditions of `inclusion`, made anew in every trace.

    Attributes:
        variables: The size of `x`.
        size: The size of `v`.
        rows: `R`. The kept term's own rows come first.
        bounds: `A` if it `is_polyhedral`; otherwise only the signs of the multipliers `μ`.
    """

    def __init__(self, inclusion: Inclusion) -> None:
        self.inclusion, self._plain = inclusion.checking_domain(), inclusion
        self.dtype, self.variables = inclusion.dtype, inclusion.primal.layout.size
        self.constraints = inclusion.prices.layout.size if inclusion.prices else 0
        self._blocks = [inclusion.primal, *inclusion.duals.values()]
        terms = inclusion.problem.terms
        self._terms = [inclusion.primal.term, *(_inner(terms[i]) for i in inclusion.duals)]
        self._forms = self._find_forms()
        self.is_polyhedral = self._forms is not None
        self.rows = self._rows()
        self.size = self.variables + len(self.rows) + self.constraints
        self.bounds = self._bounds()

    @property
    def has_terms(self) -> bool:
        return self.inclusion.is_lifted or self.inclusion.primal.term is not None

    @property
    def of_rows(self) -> slice:
        return slice(self.variables, self.size - self.constraints)

    def _bounds(self) -> Bounds:
        anywhere = free(jnp.zeros(self.size, self.dtype))
        signs = anywhere._replace(lower=anywhere.lower.at[self.of_rows.stop :].set(0))
        if self._forms is None:
            return signs
        entries = self._forms[0].entries or free(jnp.zeros(self.variables, self.dtype))
        prices = Bounds(*(part[self.of_rows.stop :] for part in signs))
        parts = entries, self._row_bounds(self._forms), prices
        return Bounds(*(jnp.concatenate(fields) for fields in zip(*parts, strict=True)))

    def _rows(self) -> Matrix:
        maps = [self._matrix_of_map(position) for position in self.inclusion.duals]
        empty = jnp.zeros((0, self.variables), self.dtype)
        if self._forms is None:
            return jnp.concatenate([empty, *maps])
        rows = [empty, *(part.matrix for part in self._forms[0].rows)]
        for form, matrix in zip(self._forms[1:], maps, strict=True):
            rows += [] if form.entries is None else [matrix]
            rows += [matmul(part.matrix, matrix) for part in form.rows]
        return jnp.concatenate(rows)

    @cached_property
    def has_derivative(self) -> bool:
        return has_forward_derivative(self._at_any_sample, jnp.zeros(self.variables, self.dtype))

    @cached_property
    def may_jump(self) -> bool:
        x = jnp.zeros(self.variables, self.dtype)
        return not self.has_derivative or may_jump(self._at_any_sample, x)

    @cached_property
    def may_count_alike(self) -> bool:
        """Whether quasi-random replicates may all miscount a discrete event in the same way.

        Each has its share of the event to within one sample. Where that share is nearly a whole
        number, their scatter shows nothing of their error.
        """
        plain, x = self._plain, jnp.zeros(self.variables, self.dtype)
        if not plain.is_quasi_random or plain.rows is not None:
            return plain.is_quasi_random

        def value(index: jax.Array) -> Vector:
            sample = plain.engine.sample(Batch(Stream.of(None), 1), index)
            return plain.sampled_part(plain.lift(x), at_sample(sample))

        return may_jump_in_draws(value)

    def sampled(self, v: Vector, batch: Batch) -> Vector:
        """The part of the operator that depends on the samples: `(F + ∇gᵀμ, −g)`."""
        return self.inclusion.sampled_mean(self._for_samples(v), batch)

    def group_means(self, v: Vector | Matrix, groups: Groups) -> Matrix:
        """`sampled`, on each of the `groups`. `v` may have a row for each."""
        lift = self._for_samples if v.ndim == 1 else jax.vmap(self._for_samples)
        return self.inclusion.group_means(lift(v), groups)

    def at_sample(self, v: Vector, sample: PyTree) -> Vector:
        return self.inclusion.sampled_part(self._for_samples(v), at_sample(sample))

    def embedded(self, sampled: jax.Array) -> jax.Array:
        """A sampled part, or each row of several, with zeros for the linear rows."""
        count = self.of_rows.stop - self.of_rows.start
        return self._with_rows(sampled, jnp.zeros((*sampled.shape[:-1], count), self.dtype))

    def without_rows(self, v: Vector) -> Vector:
        return jnp.concatenate([v[: self.variables], v[self.of_rows.stop :]])

    def value(self, v: Vector, sampled: Vector) -> Vector:
        """The whole operator, from its sampled part."""
        coupled = sampled.at[: self.variables].add(matmul(v[self.of_rows], self.rows))
        return self._with_rows(coupled, -matmul(self.rows, v[: self.variables]))

    def matrix(self, jacobian: Matrix) -> Matrix:
        """The whole Jacobian, from that of the sampled part in `x`. The rest is skew."""
        coupling = jnp.concatenate([self.rows, -jacobian[self.variables :]])
        zeros = jnp.zeros((len(coupling), len(coupling)), self.dtype)
        return jnp.block([[jacobian[: self.variables], coupling.T], [-coupling, zeros]])

    def predicted_change(self, jacobian: Matrix, step: Vector) -> Vector:
        """The change in the sampled part over `step`, to first order."""
        pressure = -matmul(step[self.of_rows.stop :], jacobian[self.variables :])
        return matmul(jacobian, step[: self.variables]).at[: self.variables].add(pressure)

    def term(self, scale: Vector) -> Bounds | Resolved:
        """`A` in the variables `v / scale`."""
        if self.is_polyhedral:
            return self.bounds.scaled(scale)
        # Multipliers that share a step take the shortest that any of them asks for. Variables take
        # one midway to the longest, or the force on a soft one would round to nothing.
        blocks, size = self.inclusion.blocks, self.variables
        roots = 1 / jnp.concatenate([block.pooled(1 / scale[block.entries]) for block in blocks])
        steps = roots * roots.at[:size].set(self.inclusion.primal.pooled(scale[:size]))
        family = jax.jit(lambda u, t: self.inclusion.resolvent(scale * u, t * steps) / scale)
        return Resolved(family, steps / scale / scale)

    def kept_subgradient(self, v: Vector, sampled: Vector) -> Vector:
        """The multiplier of the kept term at a solution, if all the terms are polyhedral."""
        size, own = self.variables, self._own_rows
        of_entries = nearest_subgradient(self.bounds, v, self.value(v, sampled))[:size]
        return of_entries + matmul(v[size : size + own], self.rows[:own])

    @property
    def _own_rows(self) -> int:
        """How many of the rows are the kept term's."""
        return sum(len(part.matrix) for part in self._forms[0].rows) if self._forms else 0

    def lifted(self, v: Vector) -> Vector:
        """The lifted vector of the `Inclusion` that `v` stands for."""
        if self._forms is None:
            return v
        start = self.variables + self._own_rows
        multipliers = [jnp.zeros(0, self.dtype)]
        for form, block in zip(self._forms[1:], self._blocks[1:], strict=True):
            total = jnp.zeros(block.layout.size, self.dtype)
            if form.entries is not None:
                total, start = v[start : start + total.size], start + total.size
            for matrix, _, _ in form.rows:
                total += matmul(v[start : start + len(matrix)], matrix)
                start += len(matrix)
            multipliers.append(total)
        return self._with_rows(self.without_rows(v), jnp.concatenate(multipliers))

    def from_lifted(self, z: Vector) -> Vector:
        """The `v` of a lifted vector. The multipliers of a set's own rows start from zero."""
        if self._forms is None:
            return z
        pieces = [z[: self.variables]]
        for form, block in zip(self._forms, self._blocks, strict=True):
            pieces += [] if form.entries is None or block.start == 0 else [z[block.entries]]
            pieces += [jnp.zeros(len(part.matrix), self.dtype) for part in form.rows]
        return jnp.concatenate([*pieces, z[z.size - self.constraints :]])

    def _for_samples(self, v: Vector) -> Vector:
        """A lifted vector with all of `v` that the sampled part reads."""
        unused = jnp.zeros(self.inclusion.size - self.variables - self.constraints, self.dtype)
        return self._with_rows(self.without_rows(v), unused)

    def _find_forms(self) -> list[Polyhedral] | None:
        forms = []
        for term, block in zip(self._terms, self._blocks, strict=True):
            form = polyhedral_form(term, _of_one_dtype(block, self.dtype))
            if form is None or sum(len(part.matrix) for part in form.rows) > _MOST_ROWS:
                return None
            forms.append(form)
        return forms

    def _row_bounds(self, forms: list[Polyhedral]) -> Bounds:
        parts = [free(jnp.zeros(0, self.dtype))]
        for number, form in enumerate(forms):
            parts += [inverse(form.entries)] if number and form.entries is not None else []
            parts += [Bounds(low, high, jnp.ones(low.shape, bool)) for _, low, high in form.rows]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)

    def _with_rows(self, sampled: jax.Array, rows: jax.Array) -> jax.Array:
        return jnp.concatenate(
            [sampled[..., : self.variables], rows, sampled[..., self.variables :]], axis=-1
        )

    def _matrix_of_map(self, position: int) -> Matrix:
        term, layout = self.inclusion.problem.terms[position], self.inclusion.primal.layout

        def flat_image(x: Vector) -> Vector:
            return self.inclusion.duals[position].layout.flatten(self.inclusion.image(position, x))

        if not isinstance(term, Composed):
            return jnp.eye(layout.size, dtype=self.dtype)
        return matrix_of(flat_image, jnp.zeros(layout.size, self.dtype))[1]

    def _at_any_sample(self, x: Vector) -> Vector:
        plain, z = self._plain, self._plain.lift(x)
        sample = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), plain.sample_shapes)
        return plain.sampled_part(z, at_sample(sample))


def _inner(term: Term) -> Term:
    return term.term if isinstance(term, Composed) else term


def _of_one_dtype(block: Block, dtype: jnp.dtype) -> Layout:
    """The block's layout, with every leaf wide enough to hold its own positions."""
    return layout_like(
        jax.eval_shape(
            lambda: eqx.filter(
                block.layout.unflatten(jnp.zeros(block.layout.size, dtype)), eqx.is_inexact_array
            )
        ),
        dtype,
    )
