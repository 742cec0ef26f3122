"""EP with one site for each row (Seeger, 2014). `running` is the loop, and `sites` the update."""

from samplers.approximate.rowwise.result import Prediction, RowwiseFit
from samplers.approximate.rowwise.running import glm_ep
from samplers.approximate.rowwise.tuning import tune

__all__ = ["Prediction", "RowwiseFit", "glm_ep", "tune"]
