"""The probit log likelihood against SciPy's on one thread, and the demo's time and memory."""

import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
from scipy.special import log_ndtr
from threadpoolctl import threadpool_limits

from experiments.problems import simulated_probit


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def likelihood(repeats=7):
    model = simulated_probit(rng=0)
    theta = model.approximations(None)[0].sample(2000, np.random.default_rng(0))
    signed = model.design * (2 * model.y - 1)[:, None]

    def plain():
        return log_ndtr(theta @ signed.T).sum(1)

    def tuned():
        return model.log_likelihood(theta)

    gap = np.abs(tuned() - plain()).max() / model.rows
    with threadpool_limits(1):
        ratios = [seconds(plain) / seconds(tuned) for _ in range(repeats)]
    print(
        f"Probit log likelihood, 2,000 draws x 12,000 rows: {np.median(ratios):.1f}x SciPy "
        f"({min(ratios):.1f} to {max(ratios):.1f}); they differ by {gap:.0e} a row"
    )


def demo():
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "subposterior", "demo", "--out", folder]
        first, second = (
            seconds(lambda: subprocess.run(command, check=True, capture_output=True))
            for _ in range(2)
        )
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"Demo: {first:.0f} s, then {second:.0f} s; at most {megabytes:.0f} MB")


if __name__ == "__main__":
    demo()  # first, while this process is small: a child's peak starts from its parent's
    likelihood()
