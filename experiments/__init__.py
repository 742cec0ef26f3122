"""Running methods on problems, and the metrics and plots that compare them."""

from experiments.harness.running import run_experiment
from experiments.harness.trial import ShardedProblem
from experiments.harness.truth import Truth
from experiments.pipeline import combine_shards

__all__ = ["ShardedProblem", "Truth", "combine_shards", "run_experiment"]
