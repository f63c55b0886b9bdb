"""A seed gives the samples that it always has, or the NumPy that draws others is named."""

import numpy as np
import pytest

from nashmesh.game import streams
from nashmesh.game.draws import Draws
from nashmesh.game.uncertainty import Normal, Rows, Uniform

FIRST = np.arange(1)
NORMAL, UNIFORM = Normal(FIRST, np.ones(1)), Uniform(FIRST, np.ones(1))
ROWS = Rows(FIRST, np.arange(-3.0, 4)[:, None])


@pytest.mark.parametrize(
    ("law", "sample", "sum_of_means"),
    [
        (NORMAL, -1.033193558973169, 0.0734366318312838),
        (UNIFORM, -0.4611025074280334, 0.1476927734832485),
        (ROWS, 0.0, -3.217999999999993),
    ],
)
def test_samples_are_those_of_the_release(law, sample, sum_of_means):
    unusual = {name for name, kind in streams.streams([law]).items() if kind != streams.USUAL}
    changed = {"binomial"} if np.lib.NumpyVersion(np.__version__) >= "2.5.0" else set()
    assert unusual == changed & streams.streams([law]).keys()
    assert law.draw(Draws(0, "a").at(1, 0), 1)[0, 0] == sample
    if not unusual:
        means = law.draw_means(Draws(0, "a").at(1, 0), [1000] * 500)
        assert means.sum() == pytest.approx(sum_of_means, rel=1e-12)


def test_one_changed_draw_is_noticed_by_those_who_use_that_stream(monkeypatch):
    class Other(np.random.Generator):
        def binomial(self, *arguments):
            return super().binomial(*arguments) + np.eye(1, arguments[-1], dtype=int)[0]

    monkeypatch.setattr(np.random, "Generator", Other)
    monkeypatch.setattr(streams, "_kind", streams._kind.__wrapped__)
    assert streams.streams([NORMAL]) == {"normal": streams.USUAL}
    assert streams.streams([UNIFORM])["binomial"].startswith("those of another NumPy")
