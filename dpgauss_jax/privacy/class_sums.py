"""The size and the sum of every class, in one statistic."""

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.privacy.door import Sensitivity, Statistic
from dpgauss_jax.privacy.noise import LaplaceNoise
from dpgauss_jax.privacy.statistics import Block, Valid, View, into_unit_ball, row_by_row


class ClassSums(Statistic):
    """For each class, its weight and its sum of z clipped to `radius` and divided by it.

    A row's last cell is its label, and `view` is of the others.
    """

    view: View
    radius: Float[Array, ""]
    classes: int = eqx.field(static=True)

    def block_sum(self, block: Block, valid: Valid) -> Float[Array, " size"]:
        # A person's rows may lie in several classes, so each is clipped on its own.
        view = dataclasses.replace(self.view, trim=self.view.trim or row_by_row)
        z, squared_norm, weight = view(block[:, :-1], valid)
        members = xp.where(block[:, -1] == np.arange(self.classes)[:, None], weight, 0.0)
        sums = members @ into_unit_ball(z, squared_norm, self.radius).T
        return xp.concatenate([xp.sum(members, axis=1, keepdims=True), sums], axis=1).ravel()

    def for_accelerator(self) -> "ClassSums":
        return dataclasses.replace(self, view=self.view.for_accelerator())

    @property
    def sensitivity(self) -> Sensitivity:
        k = len(self.view.matrix)
        return Sensitivity(2.0, LaplaceNoise(self.classes * (k + 1)), 2 * (1 + math.sqrt(k)))
