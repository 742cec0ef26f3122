"""The prior on Sigma, the covariance of a group's effects.

Sigma is block diagonal: one block for each `(... | g)`, and one for each column of a `(... || g)`.
The blocks are independent, and each has the default prior or an inverse Wishart.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from combine.core.arrays import Array
from combine.core.errors import InputError
from combine.result.effects import covariance_names, lower_triangle
from samplers.models.mixed import cholesky
from samplers.models.mixed.inverse_wishart import InverseWishart
from samplers.models.mixed.principal_sds import PrincipalSds
from samplers.potentials.base.moments import DataMoments

# The default prior's mean sd, in spreads of the linear predictor. The fixed effects' prior has the
# same multiple, so the groups may differ by about as much as a predictor may explain.
_WIDTH = 2.5
# Of central differences. Near the cube root of the machine epsilon, rounding and curvature balance.
_STEP = 1e-5
# A column is aliased if no more than this share of it lies outside the span of the earlier ones.
# That is some thousands of roundings.
_ALIASED = 1e-12
_MOST_FREE = 100  # in the free coordinates, so that their exponentials stay finite

BlockPrior = InverseWishart | PrincipalSds
Law = TypeVar("Law", bound=BlockPrior, covariant=True)


@dataclass(frozen=True, eq=False)
class BlockDiagonal(Generic[Law]):
    """Independent laws for the blocks of Sigma.

    A group's q effects u are worked with as whitened effects w, where u = basis w. Their
    covariance takes two forms in the methods below:

    - `roots`, (n, q, q), are its Cholesky factors.
    - `free` are the unbounded coordinates of `cholesky.roots_at`, one block after another.
    """

    blocks: tuple[Law, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many effects each block has."""
        return tuple(block.size for block in self.blocks)

    @property
    def is_default(self) -> bool:
        """Either every block has the default prior, or none has."""
        return isinstance(self.blocks[0], PrincipalSds)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each block lies among the effects."""
        return consecutive(self.sizes)

    @cached_property
    def free_spans(self) -> list[slice]:
        """Where each block lies among the unbounded coordinates."""
        return consecutive([size * (size + 1) // 2 for size in self.sizes])

    @cached_property
    def is_free(self) -> np.ndarray:
        """Which entries of the lower triangle, column by column, lie in a block."""
        block_of_effect = np.repeat(np.arange(len(self.blocks)), self.sizes)
        rows, columns = lower_triangle(len(block_of_effect))
        return block_of_effect[rows] == block_of_effect[columns]

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each parameter."""
        rows, columns = lower_triangle(sum(self.sizes))
        return rows[self.is_free], columns[self.is_free]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the elements of Sigma that are parameters. Those outside the blocks are zero."""
        every = covariance_names(sum(self.sizes))
        return tuple(name for name, is_free in zip(every, self.is_free, strict=True) if is_free)

    @cached_property
    def basis(self) -> Array:
        """(q, q), with u = basis w."""
        return self.joined([block.basis for block in self.blocks])

    @property
    def whitened(self) -> "BlockDiagonal[BlockPrior]":
        """The same law, stated for w."""
        return BlockDiagonal(tuple(block.whitened for block in self.blocks))

    def describe(self, effect_names: Sequence[str]) -> str:
        """The prior in words, for a result's summary."""
        if len(self.blocks) == 1:
            return f"Sigma {self.blocks[0].description}"
        parts = [
            f"that of {', '.join(effect_names[span])} {block.description}"
            for block, span in zip(self.blocks, self.spans, strict=True)
        ]
        return f"Sigma in independent blocks: {'; '.join(parts)}"

    def joined(self, parts: Sequence[Array]) -> Array:
        """Put a matrix, or a stack of them, in each block's place."""
        q = sum(self.sizes)
        whole = np.zeros((*parts[0].shape[:-2], q, q))
        for part, span in zip(parts, self.spans, strict=True):
            whole[..., span, span] = part
        return whole

    def roots_at(self, free: Array) -> Array:
        return self.joined([roots for roots, _ in self._blocks_at(free)])

    def _blocks_at(self, free: Array) -> Iterator[tuple[Array, Array]]:
        """Each block's own Cholesky factors, and their log Jacobians."""
        for span, size in zip(self.free_spans, self.sizes, strict=True):
            yield cholesky.roots_at(free[:, span], size)

    def free_at(self, roots: Array) -> Array:
        return np.hstack([cholesky.free_at(roots[:, span, span]) for span in self.spans])

    def finite_free_at(self, roots: Array) -> Array:
        """The same for factors far out in a tail, which may be singular."""
        with np.errstate(divide="ignore", invalid="ignore"):
            free = np.nan_to_num(self.free_at(roots))
        return np.clip(free, -_MOST_FREE, _MOST_FREE)

    def elements(self, roots: Array) -> Array:
        """The values of `names`, in the effects' own units."""
        return cholesky.elements(self.basis @ roots)[:, self.is_free]

    def log_jacobian(self, free: Array) -> Array:
        """Of Sigma in the unbounded coordinates, up to a constant."""
        return np.sum([log_jacobian for _, log_jacobian in self._blocks_at(free)], axis=0)

    def log_density(self, free: Array) -> Array:
        """Of the unbounded coordinates, up to a constant."""
        total = np.zeros(len(free))
        for block, (roots, log_jacobian) in zip(self.blocks, self._blocks_at(free), strict=True):
            total += block.log_density(roots) + log_jacobian
        return total

    def likelihood_slopes(self, free: Array, excess: Array) -> Array:
        """The log likelihood's gradient in the coordinates, by Fisher's identity.

        That gradient is the posterior mean of the gradient of log N(w; 0, CC'), summed over groups.
        So a change dC in the factor moves the log likelihood by tr(C^-1 dC excess). The change that
        each coordinate makes in C is found by central differences.

        Args:
            free: (n, k).
            excess: (n, q, q), the sum over the groups of E[v v'] - I, where v = C^-1 w.
        """
        by_root = np.linalg.solve(self.roots_at(free).mT, excess)
        return np.einsum("nij,knij->nk", by_root, self.root_slopes(free))

    def root_slopes(self, free: Array) -> Array:
        """(k, n, q, q): the derivatives of the factors in each coordinate."""
        steps = _STEP * np.eye(free.shape[1])
        changes = [self.roots_at(free + step) - self.roots_at(free - step) for step in steps]
        return np.array(changes) / (2 * _STEP)

    def require_distinct(self, effect_names: Sequence[str]) -> None:
        """The default prior needs effects that the rows can tell apart.

        One shard's rows need not, so this is checked only once the prior is the whole model's.
        """
        for block, span in zip(self.blocks, self.spans, strict=True):
            if not isinstance(block, PrincipalSds):
                continue
            lengths = np.linalg.norm(block.gram_root, axis=0)
            new_lengths = np.diag(block.gram_root)  # outside the span of the earlier columns
            aliased = np.flatnonzero(new_lengths <= _ALIASED * lengths)
            if len(aliased):
                raise InputError(
                    f"The effect {effect_names[span][aliased[0]]!r} is aliased: its column is "
                    "zero, or a combination of those before it. Remove it from before the bar."
                )


CovariancePrior = BlockPrior | BlockDiagonal[BlockPrior]


def covariance_prior(
    effects: DataMoments,
    spread: float,
    block_sizes: Sequence[int],
    scale: Any = None,
    df: float | None = None,
) -> CovariancePrior:
    """The prior on Sigma, from summaries that can be pooled over shards.

    Args:
        effects: the moments of the effects' design.
        spread: a typical spread of the linear predictor, `RegressionPrior.typical_scale`.
        block_sizes: how many effects each block of Sigma has.
        scale, df: the user's `covariance_scale` and `covariance_df`. Either selects the inverse
            Wishart. Of several blocks, each has its marginal law under that.
    """
    spans = consecutive(block_sizes)
    blocks: list[BlockPrior] = []
    if scale is None and df is None:
        for span in spans:
            blocks.append(PrincipalSds(_gram_root(effects, span), _WIDTH * spread))
    else:
        whole = InverseWishart.checked(sum(block_sizes), scale, df)
        if any(whole.scale[span, span.stop :].any() for span in spans):
            raise InputError(
                "covariance_scale correlates effects that the formula makes independent. Give one "
                "number for each effect, or put them in one term with one bar."
            )
        blocks.extend(whole.marginal(span) for span in spans)
    return blocks[0] if len(blocks) == 1 else BlockDiagonal(tuple(blocks))


def _gram_root(effects: DataMoments, span: slice) -> Array:
    """The upper triangular R, with a positive diagonal, for which R'R = Z'Z / rows in one block."""
    root = np.linalg.qr(effects.gram_root[:, span], mode="r")
    signs = np.where(np.diag(root) < 0, -1.0, 1.0)
    return signs[:, None] * root


def consecutive(sizes: Sequence[int]) -> list[slice]:
    """Slices of those lengths, one after another."""
    edges = np.cumsum([0, *sizes]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]
