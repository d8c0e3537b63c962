"""The grid in time."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Int

from jaxboson.numerics import Array
from jaxboson.solver.steps.waits.exponential import Exponential


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Equal steps within each piece of a timeline. The counts are static, while the pieces' edges may be traced."""

    counts: Int[np.ndarray, " pieces"]
    waits: Bool[np.ndarray, " pieces"]
    """The pieces that are crossed by an exponential, and have no steps."""
    exponential: Exponential | None = None
    """The method that crosses them."""
    doubling: bool = False
    """Whether a second copy of the state goes along, and takes each two steps as one. This is step doubling."""

    @classmethod
    def stepped(cls, counts: np.ndarray) -> "Grid":
        return cls(counts, np.zeros(len(counts), bool))

    @property
    def steps(self) -> int:
        return int(self.counts.sum())

    @property
    def copies(self) -> int:
        """Of the state, and so how many results a run gives. That on this grid's own steps comes first."""
        return 2 if self.doubling else 1

    @property
    def steps_of_all_copies(self) -> int:
        return sum(self.steps >> copy for copy in range(self.copies))

    def with_counts(self, counts: Array) -> "Grid":
        """With at least so many steps in each piece but the waits."""
        return Grid(np.ceil(counts).astype(int) * ~self.waits, self.waits, self.exponential)

    def with_exponential(self, exponential: Exponential) -> "Grid":
        return dataclasses.replace(self, exponential=exponential)

    def even(self) -> "Grid":
        """As Simpson's rule needs it."""
        return self.with_counts(self.counts + self.counts % 2)

    def refined(self, ratio: float) -> "Grid":
        """Counts that are all even stay so."""
        finer = self.with_counts(self.counts * ratio)
        return finer if (self.counts % 2).any() else finer.even()

    def with_half_steps(self) -> "Grid":
        """The grid of twice as many steps, with this one's for the second copy."""
        return Grid(2 * self.counts, self.waits, self.exponential, doubling=True)

    def __hash__(self) -> int:
        return hash((self.counts.tobytes(), self.waits.tobytes()))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Grid)
            and (self.exponential, self.doubling) == (other.exponential, other.doubling)
            and self.counts.tobytes() == other.counts.tobytes()
            and self.waits.tobytes() == other.waits.tobytes()
        )
