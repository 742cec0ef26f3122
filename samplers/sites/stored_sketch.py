"""A `Sketch` in a reply. It only places the centre's points, and never enters the estimate."""

import numpy as np

from combine.core.gaussian import Gaussian
from samplers.approximate.sketches.sketch import Sketch
from samplers.sites.post.letters import Json, Letter, rounded

_DIGITS = 8  # of the numbers in the frame's units, far more than a sketch is good to


def stored_sketch(sketch: Sketch) -> Json:
    return {
        "mode": sketch.frame.mean.tolist(),
        "root": sketch.frame.root.tolist(),
        "anchor": sketch.anchor.tolist(),
        "height": sketch.height,
        "ceiling": sketch.ceiling if sketch.ceiling < np.inf else None,
        "slope": rounded(sketch.slope, _DIGITS),
        "curvature": rounded(sketch.curvature, _DIGITS),
        "change": None if sketch.change is None else rounded(sketch.change, _DIGITS),
    }


def read_sketch(part: Letter, d: int) -> Sketch:
    """The inverse of `stored_sketch`, in d coordinates."""
    frame = Gaussian(part.numbers("mode", d), part.numbers("root", d, d))
    if not frame.is_valid(d):
        raise part.fault("has no valid 'root'")
    return Sketch(
        frame=frame,
        anchor=part.numbers("anchor", d),
        height=part.number("height"),
        slope=part.numbers("slope", d),
        curvature=part.numbers("curvature", d, d),
        change=part.numbers("change", d, d, d) if part.has("change") else None,
        ceiling=part.number("ceiling") if part.has("ceiling") else np.inf,
    )
