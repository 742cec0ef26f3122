"""The studies."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from combine import InputError
from experiments import reproduce
from experiments.harness.trial import entries
from experiments.studies import (
    SIZES,
    covertype,
    probit_draws,
    probit_shards,
    probit_sms,
    toy_mixture,
)

DATA = Path(__file__).parents[2] / "shared" / "data"


def test_the_toy_mixture_writes_its_files_and_resumes(tmp_path):
    first = reproduce("toy-mixture", out=tmp_path, jobs=1)
    written = {path.name for path in (tmp_path / "quick" / "toy-mixture-sigma").iterdir()}
    assert written >= {"comparison.png", "comparison.svg", "records.csv", "table.csv"}
    for name, again in reproduce("toy-mixture", out=tmp_path, jobs=1).items():
        pd.testing.assert_frame_equal(again.records, first[name].records)  # the times too

    records = pd.concat([result.records for result in first.values()])
    assert "failed" not in set(records["status"])
    exact = records[records["method"] == "global1"]
    errors = exact["scaled_mse"] * exact["draws"]  # chi-squared with one degree of freedom
    assert abs(errors.mean() - 1) < 4 * np.sqrt(2 / len(errors))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("study", [toy_mixture, probit_draws, probit_shards, probit_sms])
def test_every_part_has_refine_and_a_growing_last_axis(study, size):
    for part in study.parts(size, None):
        assert "refine" in [entry.label for entry in entries(part.methods)]
        assert np.diff([*part.grid.values()][-1]).min() > 0


@pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")
def test_covertype_is_the_same_from_a_folder_and_from_scikit_learn(monkeypatch):
    frame = pd.read_csv(DATA / "covtype_first12000.csv.gz").astype(float)
    datasets = SimpleNamespace(fetch_covtype=lambda as_frame: SimpleNamespace(frame=frame))
    monkeypatch.setitem(sys.modules, "sklearn.datasets", datasets)
    assert (
        covertype.parts("standard", None)[0].identity
        == covertype.parts("standard", DATA)[0].identity
    )


def test_missing_data_and_unknown_names(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    for folder in (None, tmp_path):
        with pytest.raises(InputError, match=r"Put covtype\.csv in a folder"):
            reproduce("covertype", data_dir=folder)
    (tmp_path / "covtype.csv").write_text("a,Cover_Type\n1,2\n")
    with pytest.raises(InputError, match="other columns"):
        reproduce("covertype", data_dir=tmp_path)
    with pytest.raises(InputError, match="Did you mean 'toy-mixture'"):
        reproduce("toy_mixture")
    with pytest.raises(InputError, match="Unknown size"):
        reproduce("toy-mixture", "huge")
