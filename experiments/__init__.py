"""Running methods on problems, and the metrics and plots that compare them."""

from experiments.pipeline import combine_shards

__all__ = ["combine_shards"]
