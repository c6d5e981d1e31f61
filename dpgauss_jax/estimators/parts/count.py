"""The noisy number of complete rows, which sizes a method's later steps."""

from jaxtyping import Float

from dpgauss_jax.backend import Array, xp
from dpgauss_jax.data.rows import Rows
from dpgauss_jax.privacy.door import Account
from dpgauss_jax.privacy.statistics import COUNT, Count

# The count can be rough: it aims for noise of this part of the rows, within these shares.
_PRECISION, _SHARES = 0.02, (0.0005, 0.01)
# A count within this many deviations of n is taken to be all the rows, as is usual.
_EVIDENCE = 3.0


def count_share(account: Account, n: int) -> Float[Array, ""]:
    """What counting the complete rows among n spends."""
    return xp.clip(account.share_for(COUNT, _PRECISION * n), *_SHARES)


def count_rows(rows: Rows, account: Account) -> tuple[Float[Array, ""], Account]:
    """The noisy number of complete rows."""
    noisy, account = account.measure(rows, Count(), count_share(account, rows.n), "count")
    near_all = noisy.value[0] > rows.n - _EVIDENCE * noisy.deviation
    return xp.where(near_all, rows.n, xp.maximum(noisy.value[0], 1.0)), account
