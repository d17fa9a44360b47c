"""An account of the memory that some work will need, by what makes it large."""

from collections import Counter
from collections.abc import Iterable

from jaxshed.runtime.memory import capped

_COMPILER_BYTES = {"run": 270e6, "tangent": 500e6, "adjoint": 600e6, "paper": 600e6, "loops": 300e6}
"""What compiling each kind of program adds to the process. Tuned on the jobs of benchmarks/memory.py."""
_FURTHER_PROGRAM = 0.3
"""The share of that which a program adds when a larger one is compiled too, as they reuse freed memory."""


class Need:
    """Bytes for each cause, and the kinds of program that are compiled.

    `a + b` is the need of both at once, and `a | b` that of one after the other. The compiler's memory stays
    with the process either way.
    """

    def __init__(self, programs: Iterable[str] = (), **parts: float) -> None:
        self.programs, self.parts = frozenset(programs), parts

    def __add__(self, other: "Need") -> "Need":
        return Need(self.programs | other.programs, **(Counter(self.parts) + Counter(other.parts)))

    def __or__(self, other: "Need") -> "Need":
        return Need(self.programs | other.programs, **max(self, other, key=lambda need: need.arrays).parts)

    def __rmul__(self, copies: float) -> "Need":
        parts = {cause: copies * size for cause, size in self.parts.items()}
        return Need(self.programs if copies else (), **parts)

    def at_most(self, share: float) -> "Need":
        """As much of this as a share of the budget holds."""
        return capped(self.arrays, share) / max(self.arrays, 1) * self

    @property
    def arrays(self) -> float:
        return sum(self.parts.values())

    @property
    def total(self) -> float:
        largest, *others = sorted((_COMPILER_BYTES[kind] for kind in self.programs), reverse=True) or [0]
        return self.arrays + largest + _FURTHER_PROGRAM * sum(others)
