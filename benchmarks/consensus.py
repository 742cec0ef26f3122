"""Consensus on 100 subsets x 10,000 draws x 50 parameters, beside NumPyro's in float64.

Ours includes every check on the input, the standard errors and the verdict. NumPyro gets its
arrays already on its device, and is timed both as shipped and compiled.
"""

import tracemalloc

import jax
import numpy as np
from numpyro.infer.hmc_util import consensus

from benchmarks.peers import median_seconds
from combine import merge


def subsets(n, m=100, d=50):
    rng = np.random.default_rng(0)
    roots = np.eye(d) + rng.normal(size=(m, d, d)) / (4 * np.sqrt(d))
    return [(rng.standard_normal((n, d)) + rng.standard_normal(d)) @ root for root in roots]


def main(repeats=7):
    jax.config.update("jax_enable_x64", True)
    draws, fewer = subsets(10_000), subsets(1000)
    on_device, compiled = list(map(jax.numpy.asarray, draws)), jax.jit(consensus)
    runs = {
        "ours": lambda: merge(draws),
        "ours, a tenth of the draws": lambda: merge(fewer),
        "NumPyro": lambda: consensus(on_device).block_until_ready(),
        "NumPyro, compiled": lambda: compiled(on_device).block_until_ready(),
    }
    gap = np.abs(runs["ours"]().draws - np.asarray(runs["NumPyro, compiled"]())).max()
    times = [median_seconds(run, repeats) for run in runs.values()]
    for name, time in zip(runs, times, strict=True):
        print(f"{name}: {time:.2f} s, {time / times[0]:.2f} times ours")
    print(f"The draws differ by {gap:.0e}")

    more = subsets(100_000, m=20)
    small, large = (
        median_seconds(lambda parts=parts: merge(parts), 3) for parts in (draws[:20], more)
    )
    print(f"20 subsets, from 10,000 to 100,000 draws: {large / small:.1f} times as long")

    tracemalloc.start()
    merge(draws)
    extra = tracemalloc.get_traced_memory()[1] / sum(part.nbytes for part in draws)
    print(f"Peak memory, the input included: {1 + extra:.2f} times the input")


if __name__ == "__main__":
    main()
