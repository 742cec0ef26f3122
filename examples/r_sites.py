"""Five sites in R and a centre on the command line, which share nothing but files.

Needs Rscript. Usage: python -m examples.r_sites FOLDER [nes1992.json.zip]
"""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd

import combine
from examples.survey import sites


def site(*arguments):
    subprocess.run(["Rscript", Path(__file__).with_name("site.R"), *arguments], check=True)


def run(data, folder):
    folder.mkdir(parents=True, exist_ok=True)
    tables = {}  # each file of draws, and the data behind it
    for k, (design, y) in enumerate(data, 1):
        table, draws = folder / f"data-{k}.csv", folder / f"draws-{k}.csv"
        pd.DataFrame(design, pd.Index(y, name="y")).to_csv(table)
        site("sample", table, draws, str(k))
        tables[str(draws)] = table

    command = [sys.executable, "-m", "subposterior", "combine", *tables, "--bounds", "sigma=0:"]
    command += ["--exchange", folder / "exchange", "--out", folder / "result", "--seed", "0"]
    while True:
        state = json.loads(subprocess.run([*command, "--json"], stdout=subprocess.PIPE).stdout)
        if "waiting" not in state:
            return combine.load(folder / "result" / "posterior.npz")
        for awaited in state["waiting"]:
            site("answer", tables[awaited["subset"]], Path(awaited["points"]).parent)


if __name__ == "__main__":
    print(run(sites(*sys.argv[2:]), Path(sys.argv[1])))
