"""What a fit returns. It holds only released or public values, so anything done with it is free."""

import dataclasses
import operator
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dpgauss_jax.data.labels import column_names, numbered
from dpgauss_jax.precision import is_traced, usual_promotion
from dpgauss_jax.privacy.report import ONE_PERSON, Privacy
from dpgauss_jax.release.atomic import atomic_write
from dpgauss_jax.release.components import Components, principal_components
from dpgauss_jax.release.diagnostics import Protection, Uncertainty
from dpgauss_jax.release.error_bars import ErrorBars, error_bars, sources
from dpgauss_jax.release.gaussian import Gaussian
from dpgauss_jax.release.regression import Regression, regress
from dpgauss_jax.release.status import describe, is_ok
from dpgauss_jax.release.storage import ReleaseFileError, decode, encode

__all__ = ["DeclinedError", "ReleaseFileError", "Result", "load"]

# Of a longer list of names or numbers, only this many at each end are printed.
_MOST_PRINTED, _PRINTED_ENDS = 20, 3


class DeclinedError(ValueError):
    """An estimate was required, and the fit declined. That is itself a private release."""


class Result(Gaussian):
    """A released Gaussian, with its guarantee and how the fit ended.

    If the fit declined, `ok` is false, `status` says why, and the estimates are NaN. Under `vmap`
    every array gains a leading axis, and `result[i]` is one member. Methods that take rows also
    take a data frame, whose columns are matched by name if the release has names.

    With x64 off, a plain `fit` gives float64 NumPy arrays, so a huge offset keeps its digits.
    `status` and saving need values, so they work only outside `jit`.

    Attributes:
        code: How the fit ended, as a `Status`.
        rows_needed: After a decline, about how many rows would do.
        privacy: The guarantee, and each step's share of the budget.
        uncertainty: The size of the noise, or None.
        protection: What outlier removal achieved, or None.
        n: The number of rows, or of people.
        columns: The column names, or None for an array without them.
        method: The estimator that was used.
        located: Whether each column was found through the noise; None if the method does not say.
    """

    code: Int[Array, "*batch"]
    rows_needed: Float[Array, "*batch"]
    privacy: Privacy
    uncertainty: Uncertainty | None
    protection: Protection | None
    n: int = eqx.field(static=True, converter=int)
    columns: tuple[str, ...] | None = eqx.field(static=True)
    method: str = eqx.field(static=True)
    located: Bool[Array, "*batch d"] | None = None

    def __check_init__(self) -> None:
        if self.columns is not None and not len(set(self.columns)) == len(self.columns) == self.d:
            raise ValueError(f"Expected {self.d} distinct column names, got {self.columns}.")

    @property
    def ok(self) -> bool | Bool[Array, "*batch"]:
        """Whether there is an estimate: a bool, or an array of them if batched or traced."""
        if is_traced(self.code):
            return is_ok(self.code)
        ok = is_ok(np.asarray(self.code))
        return ok if ok.ndim else bool(ok)

    @property
    def status(self) -> str | list[str]:
        """How the fit ended, with the cause and the remedy: text, or a list of it if batched."""
        self._require_concrete("status")
        if self.mean.ndim > 1:
            return [str(self[index].status) for index in range(len(self.mean))]
        code, needed = int(self.code), float(self.rows_needed)
        return describe(
            code, needed, self.protection, self._unlocated(), self._dropped(), self._unit
        )

    @property
    def _unit(self) -> str:
        return "people" if self.privacy.neighbours == ONE_PERSON else "rows"

    def _dropped(self) -> float:
        """The noisy part of the rows that an empty cell kept out of the fit."""
        errors = self.uncertainty
        if errors is None or errors.present is not None or errors.unseen_rows is None:
            return 0.0
        # The fit of a class counts the rows of the other classes as empty.
        if "count" not in self.privacy.spending.steps:
            return 0.0
        kept = 1.0 if self.protection is None else 1 - float(self.protection.removed)
        missed = self.n * kept - float(errors.rows)
        return missed / (self.n * kept) if kept and missed > float(errors.unseen_rows) else 0.0

    @property
    def unlocated(self) -> tuple[str, ...] | list[tuple[str, ...]]:
        """The names of the columns that need `bounds`: a tuple, or a list of them if batched."""
        self._require_concrete("unlocated")
        if self.mean.ndim > 1:
            return [self[index]._unlocated() for index in range(len(self.mean))]
        return self._unlocated()

    def _unlocated(self) -> tuple[str, ...]:
        located = np.ones(self.d, bool) if self.located is None else np.asarray(self.located)
        return tuple(name for name, found in zip(self.names, located, strict=True) if not found)

    @property
    def names(self) -> tuple[str, ...]:
        """`columns`, or `column_1`, `column_2` and so on if there are none."""
        return self.columns or numbered(self.d)

    @property
    def clear_components(self) -> int | Int[Array, "*batch"]:
        """How many principal components stand clear of the noise: `principal_components().clear`.

        It is an int, or an array if batched or traced. Each use factors the covariance.
        """
        clear = self.principal_components(1).clear
        return clear if is_traced(clear) or clear.ndim else int(clear)

    def require_ok(self) -> Self:
        """This result, or a `DeclinedError` with the status if it, or any member, declined."""
        self._require_concrete("require_ok")
        if not np.all(self.ok):
            first = np.ravel(self.status)[np.argmin(self.ok)]
            raise DeclinedError(f"The fit declined: {first}")
        return self

    def with_columns(self, names: Iterable[str] | None) -> Self:
        """The same release with these column names."""
        return dataclasses.replace(self, columns=column_names(None if names is None else [*names]))

    @usual_promotion()
    def error_bars(self, level: float = 0.95, *, sampling: bool = True) -> ErrorBars:
        """Half-widths of intervals, each with about this chance of holding its true value.

        They count privacy noise, clipping, and the sampling error of Gaussian rows. With
        `sampling=False` the true values are the table's own. They are NaN if the method cannot
        state its noise.
        """
        return error_bars(self, sources(self, self.uncertainty, sampling), level)

    @usual_promotion()
    def principal_components(
        self, k: int | None = None, *, standardise: bool = False, level: float = 0.95
    ) -> Components:
        """The `k` leading components of the covariance, or of the correlation if `standardise`."""
        every = np.arange(self.d)
        causes = [cause.among(every) for cause in sources(self, self.uncertainty, True)]
        return principal_components(self, causes, k, standardise, level, self.columns)

    @usual_promotion()
    def regress(
        self,
        target: str | int,
        predictors: Sequence[str | int] | None = None,
        *,
        level: float = 0.95,
    ) -> Regression:
        """Regress one column on others (by default all), each given by name or index.

        The slopes are shrunk toward zero as far as the privacy noise calls for.
        """
        last = self.column_index(target)
        if predictors is None:
            predictors = [name for name in self.names if name != self.names[last]]
        chosen = [predictors] if isinstance(predictors, str | int) else predictors
        columns = [*map(self.column_index, chosen), last]
        if len(set(columns)) < max(len(columns), 2):
            raise ValueError(
                "A regression needs predictors that differ from each other and the target."
            )
        causes, noise = (sources(self, self.uncertainty, sampling) for sampling in (True, False))
        return regress(self, causes, noise, self.columns, columns, level)

    def column_index(self, column: str | int) -> int:
        """The position of a column given by label, or by an index that no label resembles."""
        if str(column) in self.names:
            return self.names.index(str(column))
        if not isinstance(column, str) and -self.d <= (index := operator.index(column)) < self.d:
            counted = set(map(str, range(self.d)))
            if index < 0 or counted.isdisjoint(self.names):
                return index % self.d
        raise ValueError(f"There is no column {column!r} among {_abridged(self.names)}.")

    def to_json(self) -> str:
        """The text that `save` writes."""
        self._require_concrete("Saving")
        if self.mean.ndim > 1:
            raise ValueError("A file holds one release: save the members of a batch, result[i].")
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return encode(fields, str(self.status))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the release as JSON. If that fails, an existing file is left as it was."""
        text = self.to_json()
        with atomic_write(path) as stream:
            stream.write(text.encode())

    @classmethod
    def from_json(cls, text: str | bytes, source: str = "the text") -> Self:
        """The inverse of `to_json`."""
        try:
            return cls(**decode(text))
        except ReleaseFileError as error:
            raise ReleaseFileError(f"Cannot read {source} as a release: {error}.") from None

    def __getitem__(self, index: Any) -> Self:
        if self.mean.ndim == 1:
            raise TypeError("Only a batch of results, such as vmap returns, can be indexed.")
        if not is_traced(index):
            # JAX would clamp an index that is out of range, and a loop would never end.
            np.empty(self.mean.shape[:-1])[index]
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        arrays = isinstance(self.mean, np.ndarray | jax.Array)
        if is_traced(self) or not arrays:
            return eqx.tree_pformat(self)
        head = f"Result: {self.method}, {self.n:,} {self._unit}, {self.d} columns, {self.privacy}"
        if self.mean.ndim > 1:
            return f"{head}\n  batch of shape {np.shape(self.ok)}, {np.sum(self.ok)} ok"
        lines = [head, f"  status: {self.status}"]
        if self.columns:
            lines.append(f"  columns: {_abridged(self.columns)}")
        for name in ("mean", "std") if self.ok else ():
            label, values = f"  {name}: ", np.asarray(getattr(self, name))
            text = np.array2string(
                values, precision=5, threshold=_MOST_PRINTED, edgeitems=_PRINTED_ENDS, prefix=label
            )
            lines.append(label + text)
        return "\n".join(lines)

    def _require_concrete(self, what: str) -> None:
        if is_traced(self):
            raise TypeError(f"{what} needs values: return the result from jit or vmap first.")


def _abridged(names: Sequence[str]) -> str:
    shown = list(map(repr, names))
    if len(shown) > _MOST_PRINTED:
        shown[_PRINTED_ENDS:-_PRINTED_ENDS] = ["..."]
    return f"[{', '.join(shown)}]"


def load(path: str | os.PathLike[str]) -> Result:
    """Read a release written by `Result.save` or `dpgauss fit --output`."""
    return Result.from_json(Path(path).read_bytes(), os.fspath(path))
