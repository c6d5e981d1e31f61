"""What the data's owner should know about the rows that were read. None of it is private."""

import re

import numpy as np
from jaxtyping import Float

from dpgauss_jax.data.labels import listed
from dpgauss_jax.data.progress import meter
from dpgauss_jax.data.tables.survey import Sample
from dpgauss_jax.data.tables.table import QUIET_CELLS, ReadOptions, Remarks, Scan, TableError, count

# A value is taken for a code if this share of the sampled cells hold it, and at least this many.
MIN_CODE_SHARE, MIN_CODE_CELLS = 0.005, 3
# Beside fewer distinct values than this, one that lies apart is just another category.
MIN_OTHER_VALUES = 4

_LABEL_NAME = re.compile(r"(^|[ _.])(date|id)($|[ _.])|^(index|level_0)$", re.IGNORECASE)
_NINES = re.compile(r"-9{2,}[78]?(\.9+)?|9{2,}[789](\.9+)?")


class Review:
    """One pass over a file, which counts its rows and gathers the notes."""

    def __init__(self, scan: Scan, options: ReadOptions) -> None:
        self._scan, self._options, self._remarks = scan, options, Remarks()
        self._sample, self._gaps = Sample(len(scan.columns)), np.zeros(len(scan.columns), int)
        self.n = self._incomplete = 0

    def read(self, keep: bool = True, progress: bool = False) -> Float[np.ndarray, "n d"]:
        """The rows, or none of them if they are not to be kept."""
        total, d = self._scan.most_rows, len(self._scan.columns)
        show = meter("reading: {percent:3d}%", progress and total * d > QUIET_CELLS)
        values = np.empty((total if keep else 0, d))
        for block in self._scan.blocks(self._remarks):
            if self.n + len(block) > total:
                raise TableError("The file grew while it was read: stop writes to it.")
            if keep:
                values[self.n : self.n + len(block)] = block
            self.n += len(block)
            show(self.n, total)
            self._sample.offer(block)
            if not (present := np.isfinite(block)).all():
                self._incomplete += len(block) - int(present.all(axis=1).sum())
                self._gaps += len(block) - present.sum(axis=0)
        if not self.n:
            raise TableError("The file has no rows.")
        show(total, total)
        return values[: self.n]

    def notes(self, pairwise: bool = False) -> tuple[str, ...]:
        names, n, notes = self._scan.columns, self.n, list(self._scan.notes)
        notes += [a + count(times, noun) + b for (a, noun, b), times in self._remarks.items()]
        labels = [name for name in names if _LABEL_NAME.search(name)]
        if labels and self._options.columns is None:
            notes += [
                f"Used as numbers, though named like labels: {listed(labels)}. See --columns."
            ]
        if self._incomplete:
            fate = "give their other cells" if pairwise else "count for nothing"
            notes += [f"Rows with a missing value {fate}: {self._incomplete:,} of {n:,}."]
        for name, gaps, cells in zip(names, self._gaps, np.array(self._sample.rows).T, strict=True):
            if 2 * gaps > n:
                notes.append(
                    f"Column {name!r} is mostly empty ({n - gaps:,} of {n:,} cells hold a number). "
                    f"Leave it out with --columns{'' if pairwise else ' to keep those rows'}."
                )
            notes += [
                f"Column {name!r} holds {code:.15g} in about {np.mean(cells == code):.0%} of its "
                f"rows. If that is a code for no value, pass --missing={code:.15g}."
                for code in _codes(cells)
            ]
        return tuple(notes)


def _codes(cells: Float[np.ndarray, " n"]) -> list[float]:
    """The lowest and highest values, if they are common and lie apart, as -200 or 9999 would."""
    values, times = np.unique(cells[np.isfinite(cells)], return_counts=True)
    common = times >= max(MIN_CODE_SHARE * len(cells), MIN_CODE_CELLS)
    codes = []
    for end, rest in ((0, values[1:].tolist()), (-1, values[-2::-1].tolist())):
        if not rest or not common[end] or not (code := float(values[end])):
            continue
        gap, spread = abs(rest[0] - code), abs(rest[-1] - rest[0])
        nines = _NINES.fullmatch(f"{code:.15g}") and (code < 0 or gap > 1)
        apart = gap > spread or (code < 0 <= rest[0] and (gap > 1 or spread > 10))
        if nines or (apart and code.is_integer() and len(rest) >= MIN_OTHER_VALUES):
            codes.append(code)
    return codes
