"""The updates and their step sizes. Arithmetic only: no topics, retries or checkpoints."""

from nashmesh.algorithms import spfb, spprg, spprg_edge, sprg, two_step
from nashmesh.algorithms.definition import Algorithm, Method

__all__ = ["ALGORITHMS", "METHODS", "Algorithm", "Method"]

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
    "newton": Method(name="newton", guarantee="sums", colour="#56B4E9", dashes="-."),
}
