"""The keys of a saved posterior are a promise, whatever the code calls its classes and fields."""

import dataclasses
import json

import numpy as np
import pytest

import combine
from combine import InputError, Posterior
from combine.result.layout import Layout
from combine.result.reports import BySite, Local, RoundReport, ShardReport
from combine.result.storage import StoredPredictor

# No two values are alike, so two keys cannot change places unseen.
STORED = {
    "names": ["a", "b"],
    "ess": 2.5,
    "layout": {"kind": "replicates", "sizes": [1, 2]},
    "pareto_k": 0.3,
    "error_floor": [0.01, 0.02],
    "failures": ["It failed."],
    "cautions": ["Take care."],
    "checked": True,
    "method": "ep",
    "rounds": 4,
    "bytes_moved": 500,
    "prior": "flat",
    "shards": [
        {"label": "north", "rows": 60, "sampler": "nuts", "rhat": 1.01, "ess": 70, "divergences": 8}
    ],
    "history": [
        {
            "mean": [0.1, 0.2],
            "sd": [1.1, 1.2],
            "change": 0.4,
            "step": 0.5,
            "skipped": 9,
            "evaluations": 10,
            "bytes_moved": 11,
        }
    ],
    "evaluations": 12,
    "sweeps": 13,
    "log_evidence": -14.5,
    "local": {"groups": ["g"], "names": ["u"]},
    "grouping": "site",
    "dims": {"u": ["ward"]},
    "sites": {"sites": ["south"], "rows": [28], "names": ["b"]},
}
ARRAYS = {
    "draws": [[1, 2], [3, 5], [4, 9]],
    "weights": [0.2, 0.3, 0.5],
    "loo": [-1, -2],
    "local.mean": [[20]],
    "local.sd": [[21]],
    "local.low": [[22]],
    "local.high": [[23]],
    "local.draws": [[[24]]],
    "local.shared": [[25, 26]],
    "sites.mean": [[30]],
    "sites.sd": [[31]],
    "sites.low": [[32]],
    "sites.high": [[33]],
    "sites.gap": [[34]],
    "sites.disagrees": [[True]],
    "predictor.shift": [27],
}
HEADER = {
    "format": "subposterior.posterior",
    "version": 3,
    "posterior": STORED,
    "predictor": {"formula": "y ~ a"},
}


@pytest.fixture
def full():
    """The posterior that those stand for. No field is left at its default."""
    mean, sd, low, high = np.arange(20, 24).reshape(4, 1, 1)
    return Posterior(
        draws=ARRAYS["draws"],
        weights=ARRAYS["weights"],
        names=("a", "b"),
        ess=2.5,
        layout=Layout("replicates", (1, 2)),
        pareto_k=0.3,
        error_floor=(0.01, 0.02),
        failures=("It failed.",),
        cautions=("Take care.",),
        checked=True,
        method="ep",
        rounds=4,
        bytes_moved=500,
        prior="flat",
        shards=(ShardReport("north", 60, "nuts", 1.01, 70, 8),),
        history=(RoundReport((0.1, 0.2), (1.1, 1.2), 0.4, 0.5, 9, 10, 11),),
        evaluations=12,
        sweeps=13,
        log_evidence=-14.5,
        loo=ARRAYS["loo"],
        local=Local(("g",), ("u",), mean, sd, low, high, np.array([[[24]]]), np.array([[25, 26]])),
        grouping="site",
        dims={"u": ("ward",)},
        sites=BySite(
            ("south",), (28,), ("b",), *np.arange(30, 35).reshape(5, 1, 1), np.array([[True]])
        ),
        predictor=StoredPredictor({"formula": "y ~ a"}, {"shift": np.array([27])}),
    )


def written(post, tmp_path):
    post.save(tmp_path / "post.npz")
    with np.load(tmp_path / "post.npz") as archive:
        arrays = {key: archive[key].tolist() for key in archive}
    return json.loads(arrays.pop("header")), arrays


def loaded(header, tmp_path):
    np.savez(tmp_path / "made.npz", header=json.dumps(header), **ARRAYS)
    return combine.load(tmp_path / "made.npz")


def test_a_written_file_has_exactly_these_keys_and_values(full, tmp_path):
    assert written(full, tmp_path) == (HEADER, ARRAYS)


def test_what_a_result_lacks_is_null_or_left_out(full, tmp_path):
    local = dataclasses.replace(full.local, draws=None, shared=None)
    header, arrays = written(dataclasses.replace(full, local=local), tmp_path)
    assert header["posterior"]["local"] == {**STORED["local"], "draws": None, "shared": None}
    assert set(ARRAYS) - set(arrays) == {"local.draws", "local.shared"}

    header, arrays = written(Posterior.from_draws(full.draws), tmp_path)
    assert set(arrays) == {"draws", "weights"}
    assert set(header["posterior"]) == set(STORED)
    assert header["posterior"]["local"] is None
    assert header["predictor"] is None


def test_every_field_is_read_from_its_key(full, tmp_path):
    post = loaded(HEADER, tmp_path)
    for field in dataclasses.fields(Posterior):
        found = getattr(post, field.name)
        expected = getattr(full, field.name)
        assert expected is not field.default, f"Give {field.name} a key, and a value in this test."
        if dataclasses.is_dataclass(expected):
            np.testing.assert_equal(vars(found), vars(expected))
        else:
            assert type(found) is type(expected)
            np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("lost", STORED)
def test_a_file_that_has_lost_a_key_is_refused(lost, tmp_path):
    """Read with a default for `failures`, an unreliable result would pass as a reliable one."""
    rest = {key: value for key, value in STORED.items() if key != lost}
    with pytest.raises(InputError, match="damaged"):
        loaded({**HEADER, "posterior": rest}, tmp_path)


def test_version_2_has_no_sites(tmp_path):
    rest = {key: value for key, value in STORED.items() if key != "sites"}
    post = loaded({**HEADER, "version": 2, "posterior": rest}, tmp_path)
    assert (post.sites, post.grouping) == (None, "site")


def test_version_1_may_lack_the_predictor_and_four_keys(tmp_path):
    optional = ("sweeps", "grouping", "dims", "sites")
    rest = {key: value for key, value in STORED.items() if key not in optional}
    post = loaded({"format": HEADER["format"], "version": 1, "posterior": rest}, tmp_path)
    assert (post.sweeps, post.grouping, post.dims, post.predictor) == (0, "", {}, None)
    assert post.failures == ("It failed.",)
