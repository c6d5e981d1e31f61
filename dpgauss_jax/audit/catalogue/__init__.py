"""The checks that this library runs on itself."""

from dpgauss_jax.audit.catalogue import mechanisms, methods, planted, replays, scores, statistics
from dpgauss_jax.audit.catalogue.check import Check


def checks() -> list[Check]:
    """Every statistic, score, mechanism and method, and then the planted bugs."""
    modules = statistics, scores, mechanisms, methods, replays, planted
    return [check for module in modules for check in module.checks()]
