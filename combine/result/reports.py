"""The small tables inside a posterior: about its shards, rounds, groups and sites."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from combine.core.arrays import Array, frozen
from combine.core.names import in_natural_order

if TYPE_CHECKING:
    import pandas as pd

_INTERVAL = (0.025, 0.975)  # the ends of the 95% interval that `Local` holds

NO_SAMPLER = "none"
"""A shard's `sampler` where it only evaluated the centre's points."""


@dataclass(frozen=True)
class ShardReport:
    """How one shard's sampler did.

    Attributes:
        label: the shard's name in messages.
        rows: how many rows it holds.
        sampler: the sampler's name, or "none" if the shard had no need to sample.
        rhat, ess: the worst over the parameters, or NaN if the sampler could not run. Without a
            sampler, they are those of the result's own points.
        divergences: 0 for a sampler that does not count them: emcee, which follows no
            trajectories, and "nuts", which is walnutpie.
    """

    label: str
    rows: int
    sampler: str
    rhat: float
    ess: float
    divergences: int


@dataclass(frozen=True)
class RoundReport:
    """An iterative method after one of its rounds.

    Attributes:
        mean, sd: of its approximation, on the unbounded scale.
        change: how far the shards asked it to move, in sds.
        step: the share of that which it took.
        skipped: shards whose answer could not be used.
        evaluations, bytes_moved: so far. An evaluation is one shard's likelihood at one point.
    """

    mean: tuple[float, ...]
    sd: tuple[float, ...]
    change: float
    step: float
    skipped: int
    evaluations: int
    bytes_moved: int


@dataclass(frozen=True, eq=False)
class Local:
    """The local parameters of a hierarchical model, or the effects of a mixed one.

    Attributes:
        groups: the groups' labels.
        names: the parameters that each group has.
        mean, sd, low, high: (groups, names). The last two are the ends of a 95% interval.
        draws: (n, groups, names), each given the same row of `shared`; None unless asked for.
        shared: the n draws of the shared parameters that go with `draws`.
    """

    groups: tuple[str, ...]
    names: tuple[str, ...]
    mean: Array
    sd: Array
    low: Array
    high: Array
    draws: Array | None = None
    shared: Array | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, frozen(value))

    @classmethod
    def of_draws(cls, groups: Sequence[str], names: Sequence[str], draws: Array) -> "Local":
        """Summarise draws.

        Args:
            groups, names: the labels of the last two axes.
            draws: (n, groups, names), equally weighted.

        Returns:
            Their means, sds and intervals, with the draws themselves.
        """
        low, high = np.quantile(draws, _INTERVAL, axis=0)
        mean = draws.mean(axis=0)
        return cls(tuple(groups), tuple(names), mean, draws.std(axis=0), low, high, draws)

    @classmethod
    def joined(cls, parts: Sequence["Local"]) -> "Local":
        """Put the groups of several shards together.

        Args:
            parts: with the same names, and different groups.

        Returns:
            All their groups in order, and numbers by their value.
        """
        groups = [group for part in parts for group in part.groups]
        places = {group: j for j, group in enumerate(groups)}
        order = [places[group] for group in in_natural_order(groups)]

        def stacked(name: str) -> Array:
            """The groups are on the last axis but one."""
            return np.concatenate([getattr(part, name) for part in parts], axis=-2)[..., order, :]

        return cls(
            groups=tuple(groups[j] for j in order),
            names=parts[0].names,
            mean=stacked("mean"),
            sd=stacked("sd"),
            low=stacked("low"),
            high=stacked("high"),
            draws=None if parts[0].draws is None else stacked("draws"),
        )

    def to_frame(self) -> "pd.DataFrame":
        """The means, sds and intervals, with a row for each parameter of each group."""
        import pandas as pd

        index = pd.MultiIndex.from_product([self.groups, self.names], names=["group", "parameter"])
        columns = {"mean": self.mean, "sd": self.sd, "2.5%": self.low, "97.5%": self.high}
        flat = {name: values.ravel() for name, values in columns.items()}
        return pd.DataFrame(flat, index)


@dataclass(frozen=True, eq=False)
class BySite:
    """What each site's rows say by themselves, by a Gaussian approximation on the unbounded scale.

    Attributes:
        sites, rows: each site's name, and how many rows it used.
        names: the parameters.
        mean, sd, low, high: (sites, names). The last two are the ends of a 95% interval. All are
            NaN where a site's rows do not determine the parameter, as when it lacks that level.
        gap: (sites, names), from the other sites' estimates, in units of the scatter that their
            errors and their own differences would give.
        disagrees: (sites, names), true where the result's cautions name a site for that estimate.
    """

    sites: tuple[str, ...]
    rows: tuple[int, ...]
    names: tuple[str, ...]
    mean: Array
    sd: Array
    low: Array
    high: Array
    gap: Array
    disagrees: np.ndarray

    def to_frame(self) -> "pd.DataFrame":
        """A row for each parameter at each site."""
        import pandas as pd

        index = pd.MultiIndex.from_product([self.sites, self.names], names=["site", "parameter"])
        columns = {"mean": self.mean, "sd": self.sd, "2.5%": self.low, "97.5%": self.high}
        columns |= {"gap": self.gap, "disagrees": self.disagrees}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
