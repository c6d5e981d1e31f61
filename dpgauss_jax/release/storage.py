"""The release file: strict JSON, in a format that every later version must go on reading."""

import json
import math
from typing import Any

import numpy as np

from dpgauss_jax.privacy.report import Privacy
from dpgauss_jax.release.diagnostics import Protection, Uncertainty
from dpgauss_jax.release.status import Status, is_ok

FORMAT_VERSION = 2
# How far from symmetric and semidefinite a stored correlation matrix may be, for each column.
# It allows for float32, and for another program rewriting the file with fewer digits.
SLACK = 1e-5

_SPELLED = {None: math.nan, "inf": math.inf, "-inf": -math.inf}


class ReleaseFileError(ValueError):
    """A file is not a release, is damaged, or is too new for this version."""


def encode(fields: dict[str, Any], status: str) -> str:
    """The text for a `Result`'s fields: a key to a line, and a line to each row of a matrix."""
    code, located = Status(int(fields["code"])), fields["located"]
    record = {
        "format_version": FORMAT_VERSION,
        "ok": is_ok(code),
        "code": code.name,
        "status": status,
        **{name: fields[name] for name in ("method", "n", "columns")},
        "dtype": "float32" if fields["covariance"].dtype == np.float32 else "float64",
        **{name: _plain(fields[name]) for name in ("mean", "covariance")},
        "privacy": fields["privacy"].to_dict(),
        "rows_needed": _plain(fields["rows_needed"]),
        "located": None if located is None else np.asarray(located).tolist(),
        **{name: _plain_record(fields[name]) for name in ("uncertainty", "protection")},
    }
    return _layout(record, "") + "\n"


def decode(text: str | bytes) -> dict[str, Any]:
    """The fields of a `Result`. Keys that this version does not know are ignored."""
    try:
        record = json.loads(text, parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise ReleaseFileError(f"it is not valid JSON, or is cut short ({error})") from None
    version = record.get("format_version") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise ReleaseFileError("it has no format_version, so dpgauss did not write it")
    if version > FORMAT_VERSION:
        raise ReleaseFileError(
            f"it has format version {version}, and this dpgauss-jax reads up to {FORMAT_VERSION}: "
            "upgrade dpgauss-jax"
        )
    try:
        return _fields(record)
    except KeyError as error:
        raise ReleaseFileError(f"it is damaged: {error} is missing") from None
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ReleaseFileError(f"it is damaged: {error}") from None


def _fields(record: dict[str, Any]) -> dict[str, Any]:
    def require(holds: Any, key: str, expected: str) -> None:
        if not holds:
            raise ValueError(f"{key!r} is not {expected}")

    require(isinstance(record["mean"], list) and record["mean"], "mean", "a list of numbers")
    d, columns, n = len(record["mean"]), record["columns"], record["n"]
    named = isinstance(columns, list) and all(isinstance(name, str) for name in columns)
    require(
        columns is None or (named and len(set(columns)) == len(columns) == d),
        "columns",
        f"{d} distinct names",
    )
    require(type(n) is int and n >= 0, "n", "a number of rows")
    require(isinstance(record["method"], str), "method", "text")
    require(record["dtype"] in ("float32", "float64"), "dtype", "float32 or float64")
    require(record["code"] in Status.__members__, "code", "known to this version")
    code = Status[record["code"]]
    with np.errstate(over="ignore"):
        mean = _array(record, "mean", (d,)).astype(record["dtype"])
        covariance = _array(record, "covariance", (d, d)).astype(record["dtype"])
    if is_ok(code):
        require(np.isfinite(mean).all(), "mean", "finite")
        require(_is_covariance(covariance), "covariance", "symmetric and positive semidefinite")
    require(isinstance(record["privacy"], dict), "privacy", "an object")
    privacy = Privacy.from_dict(record["privacy"])
    require(all(isinstance(step, str) for step in privacy.spending.steps), "steps", "named")
    require(privacy.spending.shares.ndim == 1, "share", "a number")
    located = record.get("located")
    flags = isinstance(located, list) and [type(flag) for flag in located] == [bool] * d
    require(located is None or flags, "located", f"{d} booleans")
    noise_shapes = {"rows": (), "root": (d, d), "mean_noise": (), "covariance_noise": ()}
    other_shapes = {"mean_allowance": (d,), "variance_allowance": (d,), "unseen_rows": ()}
    other_shapes |= dict.fromkeys(("present", "correlation_allowance"), (d, d))
    protection_shapes = dict.fromkeys(("outlier_rate", "removed", "radius", "visible_from"), ())
    bias_shapes = dict.fromkeys(
        ("mean_bias", "covariance_bias", "mean_bound", "covariance_bound"), ()
    )
    return {
        "mean": mean,
        "covariance": covariance,
        "code": np.array(code, np.int32),
        "rows_needed": _array(record, "rows_needed", ()),
        "privacy": privacy,
        "uncertainty": _record(Uncertainty, record["uncertainty"], noise_shapes, other_shapes),
        "protection": _record(Protection, record["protection"], protection_shapes, bias_shapes),
        "n": n,
        "columns": None if columns is None else tuple(columns),
        "method": record["method"],
        "located": None if located is None else np.array(located),
    }


def _is_covariance(matrix: np.ndarray) -> bool:
    variances = np.diag(matrix).astype(np.float64)
    if not np.isfinite(matrix).all() or (variances < 0).any():
        return False
    scale, slack = np.sqrt(np.where(variances > 0, variances, 1)), SLACK * len(matrix)
    with np.errstate(over="ignore"):
        correlation = matrix / scale / scale[:, None]
    return bool(
        abs(correlation).max() <= 1 + slack
        and abs(correlation - correlation.T).max() <= slack
        and np.linalg.eigvalsh(correlation)[0] >= -slack
    )


def _plain(array: Any) -> Any:
    """Nested lists. JSON has no NaN or infinity, so they become null, "inf" and "-inf"."""
    values = np.asarray(array, np.float64)
    if np.isfinite(values).all():
        return values.tolist()
    cells = values.astype(object)
    for spelling, value in _SPELLED.items():
        cells[np.isnan(values) if spelling is None else values == value] = spelling
    return cells.tolist()


def _plain_record(record: Any) -> dict[str, Any] | None:
    """A field that is None is left out, since null stands for NaN."""
    if record is None:
        return None
    return {key: _plain(value) for key, value in vars(record).items() if value is not None}


def _array(record: dict[str, Any], key: str, shape: tuple[int, ...]) -> np.ndarray:
    """Checked and converted a whole row at a time, since a covariance may hold millions."""

    def read(value: Any, shape: tuple[int, ...]) -> Any:
        if not isinstance(value, list) or len(value) != shape[0]:
            raise ValueError(fault)
        if len(shape) > 1:
            return [read(part, shape[1:]) for part in value]
        kinds = set(map(type, value))
        if kinds <= {int, float, str, type(None)} and str in kinds:
            value = list(map(_SPELLED.get, value, value))
            kinds = set(map(type, value))
        if not kinds <= {int, float, type(None)}:
            raise ValueError(fault)
        return np.array(value, np.float64)  # None becomes NaN

    expected = f"{' by '.join(map(str, shape))} numbers" if shape else "a number"
    fault = f"{key!r} is not {expected}"
    return np.reshape(read(record[key] if shape else [record[key]], shape or (1,)), shape)


def _record(kind: type, record: Any, required: dict[str, Any], optional: dict[str, Any]) -> Any:
    if record is None:
        return None
    shapes = required | {key: shape for key, shape in optional.items() if key in record}
    return kind(**{key: _array(record, key, shape) for key, shape in shapes.items()})


def _refuse_constant(name: str) -> None:
    raise ValueError(f"JSON has no {name}")


def _layout(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict):
        lines = [f"{inner}{json.dumps(key)}: {_layout(part, inner)}" for key, part in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        lines = [inner + json.dumps(part, allow_nan=False) for part in value]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
