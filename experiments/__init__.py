"""Running methods on problems, and the metrics and plots that compare them."""

from experiments.harness.running import run_experiment
from experiments.harness.trial import ShardedProblem
from experiments.harness.truth import Truth
from experiments.pipeline import combine_shards
from experiments.reproducing import reproduce

__all__ = ["ShardedProblem", "Truth", "combine_shards", "reproduce", "run_experiment"]
