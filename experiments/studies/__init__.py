"""The papers' experiments, one file each. A module's `study(run)` runs and draws them."""

from combine import InputError

STUDIES = (
    "toy-mixture", "probit-draws", "probit-shards", "probit-sms", "covertype",
    "hierarchical-logistic", "precision-estimators", "snep", "astronomy",
    "mixed-scaling", "mixed-accuracy", "glm-approximations",
)  # fmt: skip
SIZES = ("quick", "standard", "paper")


class MissingData(InputError):
    """A study's real data are not at hand. The message says which file to put where."""
