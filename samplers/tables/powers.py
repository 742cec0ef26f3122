"""Sums of a column's powers: the one summary behind its mean, its sd and its polynomials.

A part's summary depends on no answer from the others, so a single exchange pools it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from combine.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Powers:
    """Of one column, or of each of several.

    Attributes:
        sums: row k is the sum of (x - mean)^k, from k = 0.
    """

    count: int
    mean: Array
    sums: Array

    @classmethod
    def of(cls, values: Array, order: int) -> "Powers":
        """Along the first axis, up to the power `order`."""
        mean = values.sum(axis=0) / max(len(values), 1)  # a part may have no values
        deviations = values - mean
        sums = [(deviations**k).sum(axis=0) for k in range(order + 1)]
        return cls(len(values), np.asarray(mean), np.array(sums))

    @classmethod
    def pooled(cls, parts: Sequence["Powers"]) -> "Powers":
        count = sum(part.count for part in parts)
        # Measured from the first part's mean, a constant column keeps its value exactly.
        origin = parts[0].mean
        mean = origin + sum(part.count * (part.mean - origin) for part in parts) / count
        return cls(count, np.asarray(mean), np.sum([part.about(mean) for part in parts], axis=0))

    def about(self, centre: ArrayLike) -> Array:
        """The sums of (x - centre)^k, by the binomial theorem."""
        gap = self.mean - np.asarray(centre, float)
        sums = []
        for k in range(len(self.sums)):
            sums.append(sum(comb(k, j) * self.sums[j] * gap ** (k - j) for j in range(k + 1)))
        return np.array(sums)
