"""Vehtari's hierarchical logistic regression: EP and consensus against NUTS on all the data.

Usage: python -m benchmarks.hierarchical [SEED [K...]]
"""

import sys
import time

import numpy as np

from experiments.metrics import gaussian_kl
from samplers.models.hierarchical_logistic import hierarchical_logistic, simulate
from subposterior import fit


def main(seed=0, *shard_counts):
    table = simulate(groups=64, rows=20, features=16, rng=seed)
    model = hierarchical_logistic("y", list(table)[2:], "group")
    truth = fit(table, model=model, method="global1", draws=40_000, rng=seed)
    print(f"Full NUTS: least ESS {truth.shards[0].ess:,.0f}, R-hat {truth.shards[0].rhat:.3f}")
    for shards in shard_counts or (2, 8, 32):
        for method, draws in (("consensus", 8000), ("ep", 2000)):
            start = time.perf_counter()
            post = fit(table, model=model, method=method, shards=shards, draws=draws, rng=seed)
            print(
                f"K = {shards}, {method}: MSE {np.mean((post.mean - truth.mean) ** 2):.2g}, "
                f"KL {gaussian_kl(post.mean, post.cov, truth.mean, truth.cov):.2g}, "
                f"sds {np.mean(post.sd / truth.sd):.2f} of true; {len(post.history)} rounds, "
                f"{time.perf_counter() - start:.0f} s, {post.summary().status}",
                *post.failures,
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
