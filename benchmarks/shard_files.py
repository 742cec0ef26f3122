"""Fit 10 million rows from 100 files on a Dask cluster, and measure the centre's peak memory.

The scheduler and its workers are started here, on loopback. The centre is the command line, in a
process of its own. Usage: python -m benchmarks.shard_files [FILES [ROWS_IN_EACH]]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

TRUTH = np.array([-0.5, 0.5, -0.3, 0.2, 0, 0, 0.8, -0.1, 0, 0.4])
NAMES = [f"x{j}" for j in range(1, len(TRUTH))]
# The peak that Linux reports for a child starts from its parent's, so the centre reads its own.
CENTRE = """
import atexit, sys
from subposterior.cli import main
peak = lambda: next(line for line in open("/proc/self/status") if "VmHWM" in line)
atexit.register(lambda: print(peak(), file=sys.stderr))
main()
"""


def write(path, rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, len(NAMES))).round(4)
    y = TRUTH[0] + x @ TRUTH[1:] + rng.standard_normal(rows) > 0
    header = ",".join(["y", *NAMES])
    np.savetxt(path, np.column_stack([y, x]), "%.10g", ",", header=header, comments="")


def main(files=100, rows=100_000):
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        paths = [Path(folder, f"part{k}.csv") for k in range(files)]
        client.gather([client.submit(write, path, rows, k) for k, path in enumerate(paths)])
        command = [
            sys.executable,
            "-c",
            CENTRE,
            "fit",
            folder,
            "--formula",
            f"y ~ {'+'.join(NAMES)}",
        ]
        command += ["--family", "probit", "--scheduler", cluster.scheduler_address, "--json"]
        for method in ("ep --option tilted=laplace", "refine --draws 500", "ep --draws 500"):
            start = time.perf_counter()
            done = subprocess.run(
                [*command, "--seed", "0", "--method", *method.split()],
                capture_output=True,
                text=True,
            )
            result, peak = json.loads(done.stdout), int(done.stderr.split()[-2]) / 1024
            worst = np.abs((result["mean"] - TRUTH) / result["sd"]).max()
            print(
                f"{method}: {files * rows:,} rows in {time.perf_counter() - start:.0f} s; the "
                f"centre peaked at {peak:.0f} MB; reliable: {result['reliable']}; the true "
                f"coefficients lie within {worst:.1f} sd",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
