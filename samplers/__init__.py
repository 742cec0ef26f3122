"""Models, and draws from the posteriors of their shards."""

from samplers.models.custom import CustomModel
from samplers.models.hierarchical import HierarchicalModel
from samplers.models.mixture import GaussianMixture, toy_mixtures
from samplers.models.regression import Regression
from samplers.shards.partition import random_shards, shards_by
from samplers.shards.sampling import SampledShards, sample_shards

__all__ = [
    "CustomModel",
    "GaussianMixture",
    "HierarchicalModel",
    "Regression",
    "SampledShards",
    "random_shards",
    "sample_shards",
    "shards_by",
    "toy_mixtures",
]
