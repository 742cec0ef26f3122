"""Factorised EP on a sparse probit with 20 entries a row: time and peak memory as it grows."""

import resource
import sys
import time

import numpy as np
from scipy import sparse

from samplers import Block, LinearModel, glm_ep
from samplers.potentials import Normal, Probit


def sparse_probit(rows, columns, entries=20, rng=0):
    """The model and its true coefficients. A row has one entry in each band of columns."""
    rng, band = np.random.default_rng(rng), columns // entries
    places = rng.integers(band, size=(rows, entries), dtype=np.int32)
    places += band * np.arange(entries, dtype=np.int32)
    starts = entries * np.arange(rows + 1, dtype=np.int32)
    matrix = sparse.csr_array(
        (rng.standard_normal(places.size), places.ravel(), starts), (rows, columns)
    )
    truth = rng.normal(0, 0.3, columns)
    y = matrix @ truth + rng.standard_normal(rows) > 0
    return LinearModel(Block(Probit(), matrix, y), Block(Normal(0.3))), truth


def main():
    glm_ep(sparse_probit(1000, 100)[0], backbone="factorised")
    for rows in (62_500, 250_000, 1_000_000):
        model, truth = sparse_probit(rows, rows // 10)
        began = time.perf_counter()
        fit = glm_ep(model, backbone="factorised")
        seconds, peak = (
            time.perf_counter() - began,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )
        print(
            f"{rows:,} x {rows // 10:,}: {seconds:.1f} s, {fit.sweeps} sweeps, "
            f"{seconds / (20 * rows) * 1e9:.0f} ns an entry, converged {fit.converged}; "
            f"peak {peak / (2**20 if sys.platform == 'darwin' else 2**10):.0f} MB; 95% intervals "
            f"cover {np.mean(np.abs(fit.mean - truth) < 1.96 * fit.sd):.1%}"
        )


if __name__ == "__main__":
    main()
