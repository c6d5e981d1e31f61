"""The guarantee that a release carries, and what each step spent."""

from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from dpgauss_jax.privacy.budget import Budget

Composition = Literal["gaussian", "basic"]
ONE_ROW, ONE_PERSON = "replace one row", "replace one person"


class Spending(eqx.Module):
    """Each step's share of a budget.

    Under `"gaussian"` composition a share is of mu squared. Under `"basic"` composition it is of
    epsilon, and `delta_shares` divides delta in the same way.
    """

    steps: tuple[str, ...] = eqx.field(static=True)
    shares: Float[Array, " steps"]
    composition: Composition = eqx.field(static=True)
    delta_shares: Float[Array, " steps"] | None = None


class Privacy(eqx.Module):
    """The release is (epsilon, delta)-DP for its `neighbours`, whether or not it declined.

    Attributes:
        neighbours: "replace one row", or "replace one person" with all of their rows.
        seeded: Whether the noise came from a caller's seed or ordinary key. Whoever knows or
            guesses that can remove the noise. None for a file that does not say.
        detected: The command's flags that were left to detection. It reads the rows and is not
            private, so the guarantee takes what it decided to be public.
    """

    epsilon: float = eqx.field(static=True)
    delta: float = eqx.field(static=True)
    spending: Spending
    seeded: bool | None = eqx.field(static=True, default=False)
    detected: tuple[str, ...] = eqx.field(static=True, default=())
    neighbours: str = eqx.field(static=True, default=ONE_ROW)

    @property
    def spent(self) -> dict[str, Float[Array, "*batch"]]:
        """Each step's share of the budget. The shares add up to at most 1."""
        return {name: self.spending.shares[..., i] for i, name in enumerate(self.spending.steps)}

    @property
    def mu(self) -> float | None:
        """The Gaussian-DP parameter of the budget, if the steps were composed that way.

        It leaves out floating-point noise: to compose releases, use `export.gaussian_mu`.
        """
        gaussian = self.spending.composition == "gaussian"
        return Budget(self.epsilon, self.delta).mu if gaussian else None

    def __str__(self) -> str:
        low, high = np.min(self.epsilon), np.max(self.epsilon)
        text = f"differential privacy, epsilon = {low:g}" + f" to {high:g}" * bool(high > low)
        text = f"pure {text}" if self.delta == 0 else f"{text}, delta = {self.delta:g}"
        text += ", for all the rows of a person" if self.neighbours == ONE_PERSON else ""
        return f"{text} (seeded: void if the seed is known or guessed)" if self.seeded else text

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for JSON."""
        steps = [{"name": name, "share": float(share)} for name, share in self.spent.items()]
        if self.spending.delta_shares is not None:
            for step, share in zip(steps, self.spending.delta_shares, strict=True):
                step["delta_share"] = float(share)
        return {
            "epsilon": Budget(self.epsilon, self.delta).epsilon,
            "delta": self.delta,
            "neighbours": self.neighbours,
            "composition": self.spending.composition,
            "steps": steps,
            **({} if self.seeded is None else {"seeded": self.seeded}),
            **({"detected": list(self.detected)} if self.detected else {}),
        }

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Privacy":
        """The inverse of `to_dict`."""
        budget, steps = Budget(record["epsilon"], record["delta"]), record["steps"]
        if record["composition"] not in ("gaussian", "basic"):
            raise ValueError(f"unknown composition {record['composition']!r}")

        def column(key: str) -> Any:
            return np.array([step[key] for step in steps], np.float64)

        has_delta = any("delta_share" in step for step in steps)
        spending = Spending(
            tuple(step["name"] for step in steps),
            column("share"),
            record["composition"],
            column("delta_share") if has_delta else None,
        )
        seeded, detected = record.get("seeded"), record.get("detected", [])
        if not isinstance(seeded, bool | None):
            raise ValueError("'seeded' is not true, false or null")
        if not (isinstance(detected, list) and all(isinstance(flag, str) for flag in detected)):
            raise ValueError("'detected' is not a list of flags")
        if (neighbours := record.get("neighbours", ONE_ROW)) not in (ONE_ROW, ONE_PERSON):
            raise ValueError(f"unknown neighbours {neighbours!r}")
        return cls(budget.epsilon, budget.delta, spending, seeded, tuple(detected), neighbours)


class SweptPrivacy(Privacy):
    """That of a fit whose epsilon was traced, and so is an array like the estimates."""

    epsilon: Float[Array, "*batch"] = eqx.field()  # type: ignore[assignment]
