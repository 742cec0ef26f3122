"""From the unconstrained scale, where every method works, to the model's own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from combine.core.arrays import Array
from combine.core.limits import require_room
from combine.core.names import element_names, listed
from combine.result.posterior import Posterior
from samplers.approximate.climbing import central_differences, either_side
from samplers.models.programs.blocks import anywhere
from samplers.models.programs.density import OnRows
from samplers.models.programs.language import Conditioned, Variable
from samplers.models.programs.splitting import BOUND_FROM_DATA, Unsplittable, is_same

_SPAN = 1e-4  # of a difference on the unconstrained scale, where transforms are smooth
_DEPENDENT = 1e-5  # far above the error of such differences, as a share of a slope


@dataclass(frozen=True, eq=False)
class Report:
    """Which quantities a result holds.

    They depend on no row. So the `model` that these methods take may have any rows, and a few are
    quickest.

    Attributes:
        derived: those derived quantities that depend on no row.
        free: the positions of d elements of the parameters that fix all the others. Those others
            are such as a simplex's last element, or a covariance matrix's second triangle.
        notes: on what is left out.
    """

    parameters: tuple[Variable, ...]
    derived: tuple[Variable, ...]
    free: tuple[int, ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, few: OnRows, many: OnRows, points: Array) -> "Report":
        """From the model on the reference rows and on more, compared at some points."""
        small = few.conditioned
        large = many.conditioned
        large_shapes = {variable.name: variable.shape for variable in large.derived}
        candidates = [each for each in small.derived if large_shapes.get(each.name) == each.shape]

        names = [variable.name for variable in (*small.parameters, *candidates)]
        on_few = small.constrain(points, names)
        # In another order too, which shows a random quantity even if both start from one seed.
        on_many = large.constrain(points[::-1], names)
        same = {name for name in names if is_same(on_few[name], on_many[name][::-1])}
        if any(variable.name not in same for variable in small.parameters):
            raise Unsplittable(BOUND_FROM_DATA)

        derived = tuple(variable for variable in candidates if variable.name in same)
        left_out = [variable.name for variable in large.derived if variable.name not in same]
        return cls(small.parameters, derived, free_elements(small), note_on_left_out(left_out))

    @property
    def free_names(self) -> tuple[str, ...]:
        """They also serve as the names of the unconstrained coordinates."""
        names = names_of(self.parameters)
        return tuple(names[j] for j in self.free)

    def free_values(self, model: Conditioned, points: Array) -> Array:
        """(n, d) values of the `free` elements."""
        return _columns(model, self.parameters, points)[:, self.free]

    def log_jacobian(self, model: Conditioned, points: Array) -> Array:
        """log |det d free_values / d points|, by differences, since Stan does not give it."""
        d = points.shape[1]
        around = points[:, None] + either_side(_SPAN * np.eye(d))
        values = self.free_values(model, around.reshape(-1, d)).reshape(len(points), 2 * d, d)
        slopes = central_differences(values.swapaxes(0, 1), _SPAN).swapaxes(0, 1)
        return np.linalg.slogdet(slopes).logabsdet

    def of_free_elements(self, model: Conditioned, posterior: Posterior) -> Posterior:
        """A result whose covariance is not singular, as the measures of error need."""
        return posterior._with_columns(self.free_values(model, posterior.draws), self.free_names)

    def named_values(self, model: Conditioned, points: Array, names: Sequence[str]) -> Array:
        """The values of these elements, in this order."""
        variables = (*self.parameters, *self.derived)
        columns = {name: j for j, name in enumerate(names_of(variables))}
        return _columns(model, variables, points)[:, [columns[name] for name in names]]

    def in_full(self, model: Conditioned, posterior: Posterior) -> Posterior:
        """A result with every element of every variable."""
        variables = (*self.parameters, *self.derived)
        names = names_of(variables)
        require_room(len(names) * len(posterior.draws), "the result", "Derive fewer quantities.")
        values = _columns(model, variables, posterior.draws)

        # A draw without weight may lie where a quantity is undefined.
        values[posterior.weights == 0] = values[posterior.weights.argmax()]
        is_finite = np.all(np.isfinite(values), axis=0)
        notes = list(self.notes)
        if undefined := [name for name, finite in zip(names, is_finite, strict=True) if not finite]:
            notes.append(f"Left out, as not finite at every draw: {listed(undefined)}.")
        kept = tuple(name for name, finite in zip(names, is_finite, strict=True) if finite)

        posterior = posterior._with_columns(values[:, is_finite], kept)
        dims = {variable.name: variable.dims for variable in variables if variable.dims}
        return replace(posterior, dims=dims).noting(cautions=notes)


def note_on_left_out(names: Sequence[str]) -> tuple[str, ...]:
    """On the derived quantities that a result cannot hold, if there are any."""
    return (f"Left out, as random or computed from the rows: {listed(names)}.",) if names else ()


def names_of(variables: Sequence[Variable]) -> tuple[str, ...]:
    """Of all their elements, each variable's in C order."""
    return tuple(name for each in variables for name in element_names(each.name, each.labels))


def _columns(model: Conditioned, variables: Sequence[Variable], points: Array) -> Array:
    values = model.constrain(points, [variable.name for variable in variables])
    shapes = {each.name: (len(points), math.prod(each.shape)) for each in variables}
    return np.hstack([values[name].reshape(shape) for name, shape in shapes.items()], dtype=float)


def free_elements(model: Conditioned) -> tuple[int, ...]:
    """Each element in turn is kept if it moves in a direction that the earlier ones do not."""
    d = model.dimension
    count = len(names_of(model.parameters))
    if count == d:
        return tuple(range(d))

    values = _columns(model, model.parameters, anywhere(d) + either_side(_SPAN * np.eye(d)))
    directions = np.empty((0, d))
    free = []
    for j, slope in enumerate(central_differences(values, _SPAN).T):
        new = slope - directions.T @ (directions @ slope)
        if np.linalg.norm(new) > _DEPENDENT * max(float(np.linalg.norm(slope)), _SPAN):
            directions = np.vstack([directions, new / np.linalg.norm(new)])
            free.append(j)
    # A unit vector has a coordinate more than it has freedom, and that needs a name too.
    spare = [j for j in range(count) if j not in free]
    return tuple(sorted([*free, *spare][:d]))
