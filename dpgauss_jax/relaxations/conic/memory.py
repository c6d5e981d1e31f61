"""Refuse a problem that would not fit, before allocating it."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

# Leave the other half to the compiler, the caller's own arrays and the rest of the machine.
_USABLE_SHARE = 0.5
_ASSUMED_BYTES = 8 * 2**30  # where the operating system does not say
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

# Anderson's history and its copies, the iterate, the scaling and the eigensolver's workspace.
_BYTES_PER_ROW = 8 * 80
# Values, indices and the elimination's copies of them, on the host and in the compiled program.
_BYTES_PER_ENTRY = 160
# The dense core, its factors, its inverse and the previous inverse.
_BYTES_PER_CORE_ENTRY = 8 * 5


class TooLargeError(MemoryError):
    """The problem would not fit in memory. Raised from its dimensions alone."""


def default_memory_limit() -> int:
    """Half the memory of the machine or of its container, in bytes."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_BYTES
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return int(total * _USABLE_SHARE)


@dataclass(frozen=True)
class Size:
    """The dimensions that decide a problem's memory.

    `core` is the side of the dense linear system left after sparse elimination.
    """

    side: int
    variables: int
    rows: int
    entries: int
    core: int

    @property
    def bytes(self) -> int:
        """An estimate of the peak for one problem."""
        return (
            _BYTES_PER_ROW * (self.rows + self.variables)
            + _BYTES_PER_ENTRY * self.entries
            + _BYTES_PER_CORE_ENTRY * self.core**2
        )

    def require_fit(self, max_bytes: float | None, remedy: str) -> None:
        """Raise `TooLargeError` if the estimate is over the limit."""
        limit = default_memory_limit() if max_bytes is None else max_bytes
        if self.bytes > limit:
            raise TooLargeError(
                f"This problem needs about {self.bytes / 1e9:,.3g} GB and the limit (max_bytes) "
                f"is {limit / 1e9:,.3g} GB: it has a semidefinite block of side {self.side:,}, "
                f"{self.variables:,} variables, {self.rows:,} rows and a dense system of side "
                f"{self.core:,}. {remedy}"
            )
