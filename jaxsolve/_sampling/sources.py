"""Where samples come from: a function, rows of data, or a fixed sample of either."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsolve._base.arrays import Flag, PyTree, Size, as_array, is_number_list, is_sparse, row_at
from jaxsolve._base.boundary import check_labels, for_device, labels_of, with_labels
from jaxsolve._base.count import multiply_high
from jaxsolve._sampling.sparse_rows import SparseRows, is_sparse_rows, map_rows
from jaxsolve._sampling.streams import Stream

LARGEST_BATCH = 2**30


class Batch(NamedTuple):
    """Samples `start, …, start + size − 1` of a stream; the same ones whenever it is used.

    Attributes:
        size: If it is a Python integer it fixes the length of the loops, which reverse mode needs.
        in_order: Whether sample `j` of a `Dataset` is its row `j`.
        bound: A number that a traced `size` does not pass, which fixes the loops as well.
        is_rare: It takes little of a run's time, so on a CPU its code is kept short, to compile
            quickly.
        is_large: It needs no path for a single sample.
        is_independent: Its samples are independent, even if the source is quasi-random.
    """

    stream: Stream
    size: Size
    start: Size = 0
    in_order: Flag = False
    bound: int | None = None
    is_rare: bool = False
    is_large: bool = False
    is_independent: bool = False

    def replicate(self, number: Size) -> "Batch":
        """The `number`-th of its independent copies."""
        return self._replace(stream=self.stream.replicate(number))

    def part(self, number: Size, parts: int) -> "Batch":
        """The `number`-th of `parts` consecutive pieces, as equal as they can be."""
        share, extra = self.size // parts, self.size % parts
        return self._replace(
            start=self.start + number * share + jnp.minimum(number, extra),
            size=share + jnp.asarray(number < extra).astype(jnp.int32),
        )


class Dataset(eqx.Module):
    """Rows of data as a sampler: a sample is one row, drawn uniformly with replacement.

    Args:
        rows: An array, or a PyTree of arrays with one leading axis, such as `(features, labels)`.
            A sample has the same structure, less that axis. A sparse matrix, of SciPy or JAX,
            stays sparse: its sample is a row for which `row @ w` follows the nonzeros.
    """

    rows: PyTree

    def __init__(self, rows: PyTree) -> None:
        self.rows = jax.tree.map_with_path(_as_column, rows, is_leaf=_is_one_array)
        lengths = list(map(len, jax.tree.leaves(self.rows, is_leaf=is_sparse_rows)))
        if len(set(lengths)) > 1:
            raise ValueError(f"The arrays in `rows` must be equally long, but have {lengths} rows.")
        if not lengths or not lengths[0]:
            raise ValueError("`rows` is empty: a Dataset needs at least one row.")
        check_labels({"rows": self.rows})

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(jax.tree.leaves(self.rows, is_leaf=is_sparse_rows)[0])


def row_of(dataset: Dataset, number: jax.Array) -> PyTree:
    return map_rows(lambda column: row_at(column, number), dataset.rows)


class StratifiedRows(Dataset):
    """`QuasiRandom(dataset)` as a problem holds it: still a `Dataset`, which can be summed."""

    def __init__(self, dataset: Dataset) -> None:
        for field in dataclasses.fields(Dataset):
            setattr(self, field.name, getattr(dataset, field.name))


def row_numbers(batch: Batch, index: jax.Array, rows: int, is_stratified: bool) -> jax.Array:
    """Which of so many `rows` are the samples `index` of `batch`."""
    if batch.in_order is True:
        return index
    # ⌊size · u⌋ for a 64-bit fraction u: 32 bits would favour some rows of a large set.
    high, low = (batch.stream.stratified_block if is_stratified else batch.stream.block)(index)
    size = np.uint32(rows)
    fraction = high * size
    carry = (fraction + multiply_high(low, size) < fraction).astype(jnp.uint32)
    drawn = (multiply_high(high, size) + carry).astype(jnp.int32)
    return drawn if batch.in_order is False else jnp.where(batch.in_order, index, drawn)


class Selection(eqx.Module):
    """Rows that have been drawn already: sample `j` is row `numbers[j]` of `dataset`."""

    dataset: Dataset
    numbers: jax.Array

    def draw(self, batch: Batch, pair: Size, word: Size, args: PyTree) -> PyTree:
        return row_of(self.dataset, self.numbers[2 * pair + word])


class Generator(eqx.Module):
    """The user's `sampler(key, args)`. It `is_costly` if it takes more than bits, as normals do."""

    function: Callable[[jax.Array, PyTree], PyTree]
    needs_standard_key: bool = eqx.field(static=True, default=False)
    is_costly: bool = eqx.field(static=True, default=False)

    def draw(self, batch: Batch, pair: Size, word: Size, args: PyTree) -> PyTree:
        if self.needs_standard_key:
            return self.function(batch.stream.standard_key(2 * pair + word), args)
        return self.function(batch.stream.key(pair, word), args)


Source: TypeAlias = Dataset | Selection | Generator


def draw(source: Source, batch: Batch, pair: Size, word: Size, args: PyTree) -> PyTree:
    """Sample `2·pair + word` of `batch`."""
    if not isinstance(source, Dataset):
        return source.draw(batch, pair, word, args)
    index = jnp.asarray(2 * pair + word, jnp.int32)
    return row_of(
        source,
        row_numbers(
            batch,
            index,
            source.size,
            isinstance(source, StratifiedRows) and not batch.is_independent,
        ),
    )


class FixedSample(eqx.Module):
    """One batch of a sampler, used at every evaluation. It is drawn anew, not stored."""

    sampler: Callable[[jax.Array, PyTree], PyTree] | Dataset
    stream: Stream
    size: int = eqx.field(static=True)
    in_order: bool = eqx.field(static=True)


def _is_one_array(node: object) -> bool:
    """A list of numbers or of lists is meant as an array, even if it is ragged or empty."""
    is_nested = isinstance(node, list) and all(isinstance(item, list) for item in node)
    return is_nested or is_number_list(node) or is_sparse(node)


def _as_column(path: tuple, leaf: object) -> jax.Array | SparseRows:
    name = "rows" + jax.tree_util.keystr(path)
    if is_sparse(leaf):
        is_ready = isinstance(leaf, SparseRows) and leaf.ndim == 2 and not leaf.is_transposed
        return cast(SparseRows, leaf) if is_ready else SparseRows.of(leaf, name)
    try:
        array = as_array(leaf, name)
    except TypeError:
        raise ValueError(f"`{name}` is ragged: pad its rows to one length.") from None
    if isinstance(array, np.ndarray):
        for_device(array, name)
    if array.ndim == 0:
        raise ValueError("Each array in `rows` needs a leading axis; put constants in `args`.")
    # Moved to the device once, here, and not at every solve.
    return with_labels(jnp.asarray(array), labels_of(array))
