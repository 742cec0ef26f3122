"""Sample every shard, and keep the shards at hand for a combiner's questions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from combine.arrays import Array, Seed, generator
from combine.diagnostics import DIVERGENCE_LIMIT, LEAST_ESS
from combine.errors import InputError, require_count, unknown
from combine.limits import MOST_SUBSETS, require_room, require_within
from combine.messages import Channel, Progress
from combine.methods import Method
from combine.posterior import Posterior, ShardReport
from samplers.mcmc.chains import Chains
from samplers.mcmc.ensemble import sample_emcee
from samplers.mcmc.hmc import sample_hmc
from samplers.models.base import ImproperPosterior, Model, Unbounded
from samplers.models.inflated import Inflated
from samplers.shards.partition import Partition

SAMPLERS: dict[str, Callable[[Unbounded, int, np.random.Generator], Chains]] = {
    "hmc": sample_hmc,
    "emcee": sample_emcee,
}
_RHAT_LIMIT = 1.05


@dataclass(frozen=True)
class Sample:
    """Ask a shard for draws from its own posterior."""

    stage: ClassVar[str] = "sampling"
    draws: int
    sampler: str
    seed: int

    def answer(self, shard: Model) -> Chains:
        rng = generator(self.seed)
        try:
            return SAMPLERS[self.sampler](Unbounded(shard), self.draws, rng)
        except ImproperPosterior as error:
            if error.stand_in is None:
                raise
            return Chains(error.stand_in.sample(self.draws, rng)[None], rhat=np.nan, ess=np.nan)


@dataclass(frozen=True, eq=False)
class SampledShards:
    """Each shard's draws and diagnostics, and the channel on which the shards still answer."""

    model: Model
    draws: tuple[Array, ...]
    reports: tuple[ShardReport, ...]
    channel: Channel
    target: str = "fractional"

    @property
    def inputs(self) -> dict[str, Any]:
        """Keyword arguments for `combine.merge`."""
        return {
            "draws": self.draws,
            "log_densities": self.channel,
            "names": self.model.names,
            "bounds": self.model.limits,
            "target": self.target,
        }

    def annotate(self, posterior: Posterior, method: Method) -> Posterior:
        """Add the prior and the samplers' diagnostics to a posterior made from these shards.

        A sampler's failure makes it unreliable, unless the draws did not enter the estimate and
        the model has no second mode that the sampler could have missed.
        """
        posterior = replace(posterior, prior=self.model.prior_description, shards=self.reports)
        troubles = self._troubles()
        if self.model.rival_modes:
            conflict = [
                "The prior is so far from the data that the posterior has two modes, one for "
                "each. Widen the prior, or rescale the data."
            ]
            follows = method.draws_only_seed or method.whole_data
            posterior = posterior.noting(**{"cautions" if follows else "failures": conflict})
        if method.draws_only_seed and self.model.modes_known:
            harmless = " This result does not depend on it: the draws were only a starting point."
            return posterior.noting(cautions=[trouble + harmless for trouble in troubles])
        remedy = " Use fewer shards, more draws or a tighter prior."
        return posterior.noting(failures=[trouble + remedy for trouble in troubles])

    def _troubles(self) -> list[str]:
        draws = len(self.draws[0])
        checks: list[tuple[str, Callable[[ShardReport], float], float]] = [
            ("R-hat is {:.3f}", lambda report: report.rhat, _RHAT_LIMIT),
            ("The sampler's ESS is {:.0f}", lambda report: -report.ess, -LEAST_ESS),
            ("{} trajectories diverged", lambda r: r.divergences, DIVERGENCE_LIMIT * draws),
        ]
        troubles = [
            f"The model fits the rows of {report.label} exactly, so it has no posterior of its own."
            for report in self.reports
            if np.isnan(report.rhat)
        ][:3]
        for text, badness, limit in checks:
            if bad := [report for report in self.reports if badness(report) > limit]:
                worst = max(bad, key=badness)
                others = f", the worst of {len(bad)} such shards" if len(bad) > 1 else ""
                troubles.append(f"{text.format(abs(badness(worst)))} in {worst.label}{others}.")
        return troubles


def sample_shards(
    model: Model,
    partition: Partition,
    *,
    draws: int = 2000,
    target: str = "fractional",
    sampler: str | None = None,
    jobs: int | None = None,
    rng: Seed = None,
    progress: Progress | None = None,
) -> SampledShards:
    """Draw from likelihood_k x prior^(1/m) in each of the m shards.

    Args:
        target: or "inflated", to draw from likelihood_k^m x prior.
        sampler: "hmc" or "emcee". By default HMC, if the model has a gradient.
        jobs: shards run at a time. The result does not depend on it.
    """
    from samplers.shards.parallel import ParallelChannel  # imports joblib

    draws = require_count("draws", draws, least=len(model.names) + 2)
    require_within(len(partition), MOST_SUBSETS, "shards", "Use fewer.")
    require_room(draws * len(model.names), "a shard's draws", "Take fewer.")
    if target not in ("fractional", "inflated"):
        raise unknown("target to sample", target, ["fractional", "inflated"])
    sampler = sampler or ("hmc" if model.has_gradient else "emcee")
    if sampler not in SAMPLERS:
        raise unknown("sampler", sampler, SAMPLERS)
    if sampler == "hmc" and not model.has_gradient:
        raise InputError("HMC needs gradients. Give the model its gradients, or use emcee.")
    if not np.array_equal(
        np.sort(np.concatenate([[], *partition.values()])), np.arange(model.rows)
    ):
        raise InputError(f"The shards must hold each of the {model.rows:,} rows exactly once.")

    _ = model.rival_modes  # refuses an improper posterior before any shard starts

    source = Inflated(model, len(partition)) if target == "inflated" else model
    shards = [source.shard(rows, 1 / len(partition)) for rows in partition.values()]
    channel = ParallelChannel(shards, list(partition), jobs, progress)
    seeds = generator(rng).integers(2**63, size=len(shards)).tolist()
    results = list(channel.ask([Sample(draws, sampler, seed) for seed in seeds]))
    bounds = Unbounded(model).bounds
    return SampledShards(
        model,
        tuple(bounds.constrain(chains.flat[:draws]) for chains in results),
        tuple(
            ShardReport(label, shard.rows, sampler, chains.rhat, chains.ess, chains.divergences)
            for label, shard, chains in zip(partition, shards, results, strict=True)
        ),
        channel,
        target,
    )
