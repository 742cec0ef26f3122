"""The keys of a stored posterior, part by part. docs/posterior.md describes them.

Every key is spelled out here, once to write it and once to read it. So a class or a field can be
renamed without changing the file, and a new field is not stored until it is given a key. To change
a key is to make a new version of the format.

A part is stored as JSON values, which all parts put into one object, and as named arrays.
"""

from collections.abc import Mapping
from typing import Any

from combine.core.arrays import Array
from combine.result.estimate import Estimate
from combine.result.extras import ModelExtras
from combine.result.findings import Findings
from combine.result.layout import Layout
from combine.result.record import RunRecord
from combine.result.reports import BySite, Local, RoundReport, ShardReport

Json = dict[str, Any]

OPTIONAL_IN_VERSION_1: Json = {"sweeps": 0, "grouping": "", "dims": {}}
"""The keys that a file of version 1 may lack, and what they then stand for."""

ADDED_IN_VERSION_3: Json = {"sites": None}
"""Likewise for every earlier version."""


def estimate_json(estimate: Estimate) -> Json:
    """All of the estimate but its arrays."""
    return {
        "names": estimate.names,
        "ess": estimate.ess,
        "layout": {"kind": estimate.layout.kind, "sizes": estimate.layout.sizes},
        "pareto_k": estimate.pareto_k,
        "error_floor": estimate.error_floor,
    }


def estimate_arrays(estimate: Estimate) -> dict[str, Array]:
    """The arrays that every file has."""
    return {"draws": estimate.draws, "weights": estimate.weights}


def read_estimate(stored: Json, arrays: Mapping[str, Array]) -> Estimate:
    """The inverse of `estimate_json` and `estimate_arrays`."""
    layout = stored["layout"]
    return Estimate(
        draws=arrays["draws"],
        weights=arrays["weights"],
        names=tuple(stored["names"]),
        ess=stored["ess"],
        layout=Layout(kind=layout["kind"], sizes=tuple(layout["sizes"])),
        pareto_k=stored["pareto_k"],
        error_floor=tuple(stored["error_floor"]),
    )


def findings_json(findings: Findings) -> Json:
    """The verdict is not stored, since it follows from these."""
    return {
        "failures": findings.failures,
        "cautions": findings.cautions,
        "checked": findings.checked,
    }


def read_findings(stored: Json) -> Findings:
    """The inverse of `findings_json`."""
    return Findings(
        failures=tuple(stored["failures"]),
        cautions=tuple(stored["cautions"]),
        checked=stored["checked"],
    )


def record_json(record: RunRecord) -> Json:
    """The whole record, which has no arrays."""
    return {
        "method": record.method,
        "rounds": record.rounds,
        "bytes_moved": record.bytes_moved,
        "prior": record.prior,
        "shards": [_shard_json(shard) for shard in record.shards],
        "history": [_round_json(report) for report in record.history],
        "evaluations": record.evaluations,
        "sweeps": record.sweeps,
    }


def read_record(stored: Json) -> RunRecord:
    """The inverse of `record_json`."""
    return RunRecord(
        method=stored["method"],
        rounds=stored["rounds"],
        bytes_moved=stored["bytes_moved"],
        prior=stored["prior"],
        shards=tuple(_read_shard(shard) for shard in stored["shards"]),
        history=tuple(_read_round(report) for report in stored["history"]),
        evaluations=stored["evaluations"],
        sweeps=stored["sweeps"],
    )


def _shard_json(shard: ShardReport) -> Json:
    return {
        "label": shard.label,
        "rows": shard.rows,
        "sampler": shard.sampler,
        "rhat": shard.rhat,
        "ess": shard.ess,
        "divergences": shard.divergences,
    }


def _read_shard(stored: Json) -> ShardReport:
    return ShardReport(
        label=stored["label"],
        rows=stored["rows"],
        sampler=stored["sampler"],
        rhat=stored["rhat"],
        ess=stored["ess"],
        divergences=stored["divergences"],
    )


def _round_json(report: RoundReport) -> Json:
    return {
        "mean": report.mean,
        "sd": report.sd,
        "change": report.change,
        "step": report.step,
        "skipped": report.skipped,
        "evaluations": report.evaluations,
        "bytes_moved": report.bytes_moved,
    }


def _read_round(stored: Json) -> RoundReport:
    return RoundReport(
        mean=tuple(stored["mean"]),
        sd=tuple(stored["sd"]),
        change=stored["change"],
        step=stored["step"],
        skipped=stored["skipped"],
        evaluations=stored["evaluations"],
        bytes_moved=stored["bytes_moved"],
    )


def extras_json(extras: ModelExtras) -> Json:
    """All of the extras but their arrays, and the predictor, which has a schema of its own."""
    return {
        "log_evidence": extras.log_evidence,
        "local": None if extras.local is None else _local_json(extras.local),
        "grouping": extras.grouping,
        "dims": extras.dims,
        "sites": None if extras.sites is None else _sites_json(extras.sites),
    }


def extras_arrays(extras: ModelExtras) -> dict[str, Array]:
    """The arrays that only some files have."""
    arrays = {"loo": extras.loo}
    if extras.local is not None:
        arrays["local.mean"] = extras.local.mean
        arrays["local.sd"] = extras.local.sd
        arrays["local.low"] = extras.local.low
        arrays["local.high"] = extras.local.high
        arrays["local.draws"] = extras.local.draws
        arrays["local.shared"] = extras.local.shared
    if extras.sites is not None:
        arrays["sites.mean"] = extras.sites.mean
        arrays["sites.sd"] = extras.sites.sd
        arrays["sites.low"] = extras.sites.low
        arrays["sites.high"] = extras.sites.high
        arrays["sites.gap"] = extras.sites.gap
        arrays["sites.disagrees"] = extras.sites.disagrees
    return {key: array for key, array in arrays.items() if array is not None}


def read_extras(stored: Json, arrays: Mapping[str, Array]) -> ModelExtras:
    """The inverse of `extras_json` and `extras_arrays`."""
    return ModelExtras(
        log_evidence=stored["log_evidence"],
        loo=arrays.get("loo"),
        local=_read_local(stored["local"], arrays) if stored["local"] else None,
        grouping=stored["grouping"],
        dims=dict(stored["dims"]),
        sites=_read_sites(stored["sites"], arrays) if stored["sites"] else None,
    )


def _sites_json(by_site: BySite) -> Json:
    return {"sites": by_site.sites, "rows": by_site.rows, "names": by_site.names}


def _read_sites(stored: Json, arrays: Mapping[str, Array]) -> BySite:
    return BySite(
        sites=tuple(stored["sites"]),
        rows=tuple(stored["rows"]),
        names=tuple(stored["names"]),
        mean=arrays["sites.mean"],
        sd=arrays["sites.sd"],
        low=arrays["sites.low"],
        high=arrays["sites.high"],
        gap=arrays["sites.gap"],
        disagrees=arrays["sites.disagrees"],
    )


def _local_json(local: Local) -> Json:
    stored: Json = {"groups": local.groups, "names": local.names}
    # Each of these two is either an array in the archive or a null here.
    if local.draws is None:
        stored["draws"] = None
    if local.shared is None:
        stored["shared"] = None
    return stored


def _read_local(stored: Json, arrays: Mapping[str, Array]) -> Local:
    return Local(
        groups=tuple(stored["groups"]),
        names=tuple(stored["names"]),
        mean=arrays["local.mean"],
        sd=arrays["local.sd"],
        low=arrays["local.low"],
        high=arrays["local.high"],
        draws=arrays.get("local.draws"),
        shared=arrays.get("local.shared"),
    )
