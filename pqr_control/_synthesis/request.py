"""What the caller of `pqr` asks of the solver, apart from the problem itself."""

from dataclasses import dataclass

from .._algebra.arrays import Array


@dataclass(frozen=True, eq=False)
class Request:
    degree: int
    reduce: int | Array | None  # a number of directions, a basis, or None for all
    method: str
    max_memory: float | None

    def directions(self, size: int) -> int:
        """How many coordinates the higher terms have, in a problem of this many states."""
        return count_directions(self.reduce, size)


def count_directions(reduce: int | Array | None, size: int) -> int:
    if reduce is None:
        return size
    return reduce if isinstance(reduce, int) else reduce.shape[1]
