"""Look for modes that the proposal has not found.

Importance weights cannot reveal a mode that no point comes near. The subsets can: a mode of the
posterior shows up as a cluster of their draws. So every round also evaluates a few points on the
line from each cluster to the nearest known peak. If the log density falls and rises again along
one, there is another basin at its end. A log-concave posterior never does that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from combine.arrays import Array
from combine.gaussian import Gaussian, scatter_root
from combine.subsets import Subsets

_STEPS = np.linspace(0, 1, 9)
_MOST_CLUSTERS = 16
_MOST_DRAWS = 600
_LEAST_DEPTH = 1.0


def find_clusters(subsets: Subsets) -> list[Gaussian]:
    """Clusters of the subsets' draws, well spread out, each as narrow as the posterior would be."""
    clusters = []
    for draws, whole in zip(subsets.draws, subsets.gaussians, strict=True):
        parts = _split(draws[:: -(-len(draws) // _MOST_DRAWS)], depth=3)
        for part in [whole] if len(parts) == 1 else [_fit(part, whole) for part in parts]:
            clusters.append(Gaussian(part.mean, part.root / np.sqrt(len(subsets))))
    places = Gaussian.product(subsets.gaussians).whiten(np.array([c.mean for c in clusters]))
    distances = np.linalg.norm(places, axis=1)
    chosen: list[Gaussian] = []
    while len(chosen) < min(len(clusters), _MOST_CLUSTERS):
        farthest = int(distances.argmax())
        chosen.append(clusters[farthest])
        distances = np.minimum(distances, np.linalg.norm(places - places[farthest], axis=1))
        distances[farthest] = -1
    return chosen


def _fit(part: Array, whole: Gaussian) -> Gaussian:
    """A little of the whole subset's covariance keeps a small cluster's from being singular."""
    centred = (part - part.mean(axis=0)) / np.sqrt(len(part))
    return Gaussian(part.mean(axis=0), scatter_root(np.vstack([centred, whole.root.T / len(part)])))


def _split(draws: Array, depth: int) -> list[Array]:
    """Cut the draws at the clearest gap along a parameter or a principal axis, if there is one."""
    n, least = len(draws), 5
    if depth == 0 or n < 8 * least or not np.ptp(draws, axis=0).all():
        return [draws]
    standard = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    views = np.hstack([standard, standard @ np.linalg.eigh(standard.T @ standard)[1][:, -2:]])
    ordered = np.sort(views, axis=0)
    sums, squares = np.cumsum(ordered, axis=0), np.cumsum(ordered**2, axis=0)
    below = np.arange(least, n - least + 1)[:, None]
    low_sum, low_square = sums[below[:, 0] - 1], squares[below[:, 0] - 1]
    low, high = low_sum / below, (sums[-1] - low_sum) / (n - below)
    spread = np.sqrt(np.abs(low_square / below - low**2)) + np.sqrt(
        np.abs((squares[-1] - low_square) / (n - below) - high**2)
    )
    cuts = (below * (n - below) * (high - low) ** 2).argmax(axis=0)  # Otsu's rule
    columns = np.arange(views.shape[1])
    # A Gaussian's halves lie 1.3 of their summed sds apart, and a uniform's 1.7.
    separation = (high - low)[cuts, columns] / (spread[cuts, columns] + 1e-6)
    j = int(separation.argmax())
    if separation[j] < 2:
        return [draws]
    upper = views[:, j] >= ordered[below[cuts[j], 0], j]
    if upper.all():
        return [draws]
    return _split(draws[~upper], depth - 1) + _split(draws[upper], depth - 1)


def _distance(cluster: Gaussian, point: Array) -> float:
    return float(np.linalg.norm(cluster.whiten(point)))


@dataclass(frozen=True, eq=False)
class Basin:
    """The highest scout beyond a valley, the highest before it, and the cluster that led there."""

    cluster: Gaussian
    summit: Array
    near_side: Array


@dataclass(frozen=True, eq=False)
class Scouts:
    """One line of points for each cluster, starting at the peak nearest to it."""

    clusters: Sequence[Gaussian]
    lines: Array

    @classmethod
    def between(cls, peaks: Sequence[Array], clusters: Sequence[Gaussian]) -> "Scouts":
        lines = np.empty((len(clusters), len(_STEPS), len(peaks[0])))
        for line, cluster in zip(lines, clusters, strict=True):
            peak = peaks[int(np.argmin([_distance(cluster, peak) for peak in peaks]))]
            line[:] = peak + _STEPS[:, None] * (cluster.mean - peak)
        return cls(clusters, lines)

    @property
    def points(self) -> Array:
        return self.lines.reshape(-1, self.lines.shape[2])

    def new_basins(self, log_target: Array, floor: float) -> list[Basin]:
        """The distinct basins beyond a valley that reach above `floor`, the highest first."""
        heights = np.maximum(log_target.reshape(self.lines.shape[:2]), -1e300)
        behind = np.maximum.accumulate(heights, axis=1)
        ahead = np.maximum.accumulate(heights[:, ::-1], axis=1)[:, ::-1]
        depths = np.minimum(behind, ahead) - heights
        valleys = depths.argmax(axis=1)
        summits = ahead[np.arange(len(heights)), valleys]
        basins: list[Basin] = []
        for i in np.argsort(-summits):
            cluster, line, valley = self.clusters[i], self.lines[i], valleys[i]
            home = _distance(cluster, line[0])
            taken = any(_distance(cluster, basin.summit) < home / 2 for basin in basins)
            if depths[i, valley] > _LEAST_DEPTH and summits[i] > floor and not taken:
                near, far = heights[i, :valley].argmax(), valley + heights[i, valley:].argmax()
                basins.append(Basin(cluster, line[far], line[near]))
        return basins
