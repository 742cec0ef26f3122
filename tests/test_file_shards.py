"""Shards that are files give what one table of all their rows gives."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from combine import InputError, ShardError
from subposterior import CustomModel, fit
from tests.test_hierarchical import MODEL, TABLE

FORMULA = "y ~ x + city + C(wave) + offset(log(days))"


@pytest.fixture
def table(tmp_path):
    """No file has every level, and one has a gap."""
    rng = np.random.default_rng(0)
    part = np.repeat([1, 2, 10], 200)
    table = pd.DataFrame({"part": part, "x": rng.normal(part), "days": rng.integers(1, 4, 600)})
    table["city"] = np.where(part == 1, "Oslo", rng.choice(["Bern", "Rome"], 600))
    table["wave"] = rng.integers(2, size=600) + (part == 2)
    table["y"] = rng.poisson(table["days"] * np.exp(table["x"] / 10))
    table.loc[7, "x"] = np.nan
    (tmp_path / "parts").mkdir()
    for k, rows in table.groupby("part"):
        rows.to_csv(tmp_path / "parts" / f"part{k}.csv", index=False)
    return table


@pytest.mark.parametrize(
    ("family", "method", "jobs"),
    [("poisson", "refine", 2), ("gaussian", "ep", 1), ("poisson", "swiss", 1)],
)
def test_equals_one_table(table, tmp_path, family, method, jobs):
    given = {"formula": FORMULA, "family": family, "method": method, "jobs": jobs, "rng": 0}
    whole, split = fit(table, shard_by="part", **given), fit(tmp_path / "parts", **given)
    assert (split.names, split.prior) == (whole.names, whole.prior)
    np.testing.assert_array_less(np.abs(split.mean - whole.mean), 8 * whole.mcse)
    assert "part1.csv: Dropped 1 of 200 rows" in split.warnings[-1]


def test_the_centre_reads_no_file(table, tmp_path, monkeypatch):
    monkeypatch.setattr("combine.readers.table.read_text", lambda *_: pytest.fail("read here"))
    assert fit(tmp_path / "parts" / "*.csv", FORMULA, family="poisson", jobs=2, rng=0).reliable


def test_the_command_line(run, table):
    files = sorted(Path("parts").iterdir())
    status, out, _ = run(
        "fit", *files, "--formula", "y ~ x", "--family", "poisson", "--jobs", 1, "--json"
    )
    assert (status, json.loads(out)["names"]) == (0, ["Intercept", "x"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "y ~ scale(x)"}, r"part1.csv.*scale\(x\) depends on all the rows"),
        ({"formula": "y ~ I(x - x.mean())"}, "depends on all the rows"),
        ({"formula": "y ~ I(part - part.min())"}, "depends on all the rows"),
        ({"formula": "y ~ np.cumsum(days)"}, "depends on all the rows"),
        ({"formula": "y ~ C(wave * 2)"}, "different coefficients"),
        ({"formula": "y ~ z"}, "part1.csv: Unknown column 'z'"),
        ({"shards": 2}, "Each file is a shard"),
        ({"method": "global1"}, "all the rows in one place"),
    ],
)
def test_refusals(table, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        fit(tmp_path / "parts", **{"formula": "y ~ x", "family": "poisson", "jobs": 1, **arguments})


def test_a_missing_or_repeated_file_is_never_left_out(table, tmp_path):
    first = tmp_path / "parts" / "part1.csv"
    for other, message in ((first, "given 2 times"), (tmp_path / "gone.csv", "gone.csv")):
        with pytest.raises(InputError, match=message):
            fit([first, other], "y ~ x", family="poisson")


def test_hierarchical_groups_must_not_span_files(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for cut in (30, 32):
        TABLE[:cut].to_csv(paths[0]), TABLE[cut:].to_csv(paths[1])
        if cut == 30:
            assert len(fit(paths, model=MODEL, jobs=1, rng=0).local.groups) == 12
    TABLE[32:].assign(g=TABLE["g"].mask(TABLE.index == 50)).to_csv(paths[1])  # now floats
    with pytest.raises(InputError, match="Group '6' is in both"):
        fit(paths, model=MODEL, jobs=1)


def test_a_worker_that_dies_is_traced_to_its_shard():
    def log_likelihood(theta, data):
        if data["part"][0] == 1:
            os._exit(1)
        return -(theta[:, 0] ** 2)

    model = CustomModel(log_likelihood, lambda theta: 0 * theta[:, 0], ["a"])
    with pytest.raises(ShardError, match=r"died while running .*shard part=1"):
        fit({"part": [0, 0, 1, 1]}, model=model, shard_by="part", jobs=2)
