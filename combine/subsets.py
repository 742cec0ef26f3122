"""What a combiner works on: each subset's draws, and a way to evaluate its log density."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from combine.arrays import Array, frozen
from combine.errors import InputError
from combine.gaussian import Gaussian
from combine.messages import Channel, Evaluate, Evaluation
from combine.transforms import Bounds


@dataclass(frozen=True, eq=False)
class Subsets:
    """Subset posteriors f_1, ..., f_m, whose product is the target.

    A method sees only the unbounded scale. There each subset's draws carry the transform's
    Jacobian, so their product would carry it m times instead of once. `draws` are therefore moved
    by the amount that takes the surplus out of a Gaussian. The log densities below describe the
    moved draws and the true target exactly, so weighted methods do not rely on that approximation.

    Attributes:
        sampled: each subset's (n_k, d) draws as given, on the parameters' own scale.
        rng: the only randomness a method should use.
    """

    sampled: tuple[Array, ...]
    names: tuple[str, ...]
    labels: tuple[str, ...]
    bounds: Bounds
    rng: np.random.Generator
    channel: Channel | None = None

    def __len__(self) -> int:
        return len(self.sampled)

    @property
    def dimension(self) -> int:
        return len(self.names)

    @cached_property
    def draws(self) -> tuple[Array, ...]:
        """Each subset's (n_k, d) draws, on the unbounded scale."""
        if not self.bounds:
            return self.sampled
        moved = []
        for free in map(self.bounds.unconstrain, self.sampled):
            surplus = (1 - 1 / len(self)) * self.bounds.log_jacobian_gradient(free).mean(axis=0)
            moved.append(frozen(free - Gaussian.fit(free).cov @ surplus))
        return tuple(moved)

    @cached_property
    def gaussians(self) -> tuple[Gaussian, ...]:
        """Each subset's sample mean and covariance."""
        return tuple(map(Gaussian.fit, self.draws))

    def of_equal_length(self) -> "Subsets":
        """These subsets thinned evenly to the shortest, for methods that pair draws up."""
        n = min(map(len, self.sampled))
        if all(len(draws) == n for draws in self.sampled):
            return self
        thinned = tuple(draws[np.arange(n) * len(draws) // n] for draws in self.sampled)
        return replace(self, sampled=thinned)

    @property
    def has_gradient(self) -> bool:
        return self.channel is not None and self.channel.has_gradient

    def total_log_density(self, points: Array) -> Array:
        """The target's log density at (n, d) points, up to a constant. One round."""
        message = Evaluate(self.bounds.constrain(points))
        total = self.bounds.log_jacobian(points)
        for reply in self._ask([message] * len(self)):
            total += reply.log_density
        return total

    def total_log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        """The same with its (n, d) gradient, for subsets that have one. One round."""
        message = Evaluate(self.bounds.constrain(points), gradient=True)
        total, gradient = self.bounds.log_jacobian(points), np.zeros_like(points)
        for reply in self._ask([message] * len(self)):
            assert reply.gradient is not None
            total += reply.log_density
            gradient += reply.gradient
        return total, self.bounds.free_gradient(points, gradient)

    def total_and_own_log_densities(self, points: Array) -> tuple[Array, list[Array]]:
        """`total_log_density(points)`, and each subset's log density at its draws. One round."""
        shared = self.bounds.constrain(points)
        messages = [Evaluate(np.vstack([shared, draws])) for draws in self.sampled]
        total, own = self.bounds.log_jacobian(points), []
        for reply, draws, label in zip(self._ask(messages), self.sampled, self.labels, strict=True):
            at_shared, at_own = np.split(reply.log_density, [len(points)])
            if at_own.min() == -np.inf:
                raise InputError(
                    f"The log density of {label} is -inf at its own draw in row {at_own.argmin()}. "
                    "Give the log densities in the order of the draws, and on their scale."
                )
            total += at_shared
            own.append(at_own + self.bounds.log_jacobian(self.bounds.unconstrain(draws)))
        return total, own

    def _ask(self, messages: Sequence[Evaluate]) -> Iterator[Evaluation]:
        if self.channel is None:
            raise InputError("This method evaluates the subsets. Pass `log_densities`.")
        return self.channel.ask(messages)
