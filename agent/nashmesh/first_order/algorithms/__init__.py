"""The updates and their step sizes. Arithmetic only: no topics, retries or checkpoints."""

from nashmesh.first_order.algorithms import spfb, spprg, spprg_edge, sprg, two_step
from nashmesh.first_order.algorithms.definition import Algorithm, Method
from nashmesh.settings.solver import OwnAlgorithm, Settings

__all__ = ["ALGORITHMS", "METHODS", "Algorithm", "Method", "chosen", "methods", "named"]

ALGORITHMS: dict[str, Algorithm] = {
    one.name: one
    for one in (
        spprg_edge.algorithm,
        sprg.algorithm,
        spprg.algorithm,
        spfb.algorithm,
        two_step.sfbf,
        two_step.seg,
    )
}
METHODS: dict[str, Method] = {
    **ALGORITHMS,
    "spprg-tracking": spprg_edge.tracking,
    "newton": Method(name="newton", guarantee="sums", colour="#56B4E9", dashes="-."),
}


def named(name: str) -> Method:
    """What `Settings.algorithm` stands for."""
    return name.definition if isinstance(name, OwnAlgorithm) else METHODS[name]


def chosen(settings: Settings) -> Algorithm:
    """The algorithm that the settings choose for a first-order run."""
    algorithm = named(settings.algorithm)
    assert isinstance(algorithm, Algorithm)
    return algorithm


def methods(settings: Settings) -> list[Method]:
    """All built-in methods, and the user's own if the settings have one."""
    return [*(METHODS | {settings.algorithm: named(settings.algorithm)}).values()]
