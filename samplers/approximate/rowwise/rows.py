"""A model's blocks, stacked into one list of rows: s = B x."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property

import numpy as np

from combine.arrays import Array
from samplers.models.block import Block, Matrix
from samplers.models.linear import LinearModel
from samplers.potentials.gaussian import Normal
from samplers.potentials.quadrature import tilt_rows


class Rows:
    """Valid until `stack` closes.

    Attributes:
        keys: which block of the likelihood or the prior each one is.
        fixed: the rows that need no update: Gaussian ones, and those that involve no variable.
        power: the fraction of each row's site that its cavity leaves out.
    """

    def __init__(self, model: LinearModel, power: float, stack: ExitStack) -> None:
        self.blocks, self.names = model.blocks, model.names
        self.keys = [f"likelihood block {k}" for k in range(len(model.data_blocks))]
        self.keys += [f"prior block {k}" for k in range(len(model.prior_blocks))]
        self._sizes = [len(block) for block in self.blocks]
        self._starts = np.cumsum([0, *self._sizes])
        self.spans = list(map(slice, self._starts[:-1], self._starts[1:]))
        self.terms = [stack.enter_context(block.potential.terms(block.y)) for block in self.blocks]
        self.entries = np.concatenate([block.entries for block in self.blocks])
        self.gaussian = self._each([isinstance(block.potential, Normal) for block in self.blocks])
        self.fixed = self.gaussian | (self.entries == 0)
        self.log_concave = self._each([block.potential.log_concave for block in self.blocks])
        self.all_log_concave = bool(self.log_concave.all())
        self.powers = [power if block.potential.has_density else 1.0 for block in self.blocks]
        self.power = self._each(self.powers)

    def _each(self, by_block: list[bool] | list[float]) -> Array:
        return np.repeat(by_block, self._sizes)

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[tuple[Block, slice]]:
        return zip(self.blocks, self.spans, strict=True)

    def label(self, j: int) -> str:
        k = self._block_of(j)
        return f"row {j - self._starts[k]} of {self.keys[k]} ({self.blocks[k].potential.name})"

    def _block_of(self, j: int) -> int:
        return int(self._starts.searchsorted(j, "right")) - 1

    def times(self, x: Array) -> Array:
        return np.concatenate([block.coupling @ x for block in self.blocks])

    def transposed_times(self, values: Array) -> Array:
        return np.sum([values[span] @ block.coupling for block, span in self], axis=0)

    @cached_property
    def sparse(self) -> Matrix:
        from scipy.sparse import vstack

        return vstack([block.sparse for block in self.blocks], format="csr")

    def row(self, j: int) -> Array:
        matrix, dense = self.sparse, np.zeros(len(self.names))
        entries = slice(matrix.indptr[j], matrix.indptr[j + 1])
        dense[matrix.indices[entries]] = matrix.data[entries]
        return dense

    def tilted(self, which: np.ndarray, mean: Array, variance: Array, whole: bool = False) -> Array:
        """log Z less `constants`, mean and variance, (3, n), of these ascending rows.

        Each potential is raised to its `power`, unless `whole`.
        """
        moments, cuts = np.empty((3, len(which))), which.searchsorted(self._starts)
        for k, block in enumerate(self.blocks):
            if cuts[k] < cuts[k + 1]:
                part = slice(cuts[k], cuts[k + 1])
                own = which[part] - self._starts[k]
                power, offset = block.weight * (1.0 if whole else self.powers[k]), block.offset[own]
                moments[:, part] = tilt_rows(
                    self.terms[k], own, mean[part] + offset, variance[part], float(power)
                )
                moments[1, part] -= offset
        return moments

    @cached_property
    def constants(self) -> Array:
        return np.concatenate([b.weight * b.potential.constants(b.y) for b in self.blocks])

    def log_values(self, s: Array, where: np.ndarray) -> Array:
        """Each potential's whole log density at s, for the rows in the mask, and 0 for the rest."""
        values = np.zeros(len(self))
        for block, span in self:
            if (own := where[span]).any():
                eta = (s[span] + block.offset)[own]
                logs = block.potential.values_and_slopes(eta, block.y[own])[0]
                values[span][own] = block.weight * logs
        return values
