import functools
import re

import jax
import numpy as np
import pytest

import jorim


def build(eta):
    return jorim.Problem(np.diag(0.8 ** np.arange(12)), eta)


ETAS = np.array([0.1, 0.2, 0.3])
RUNS = {
    "solve": (lambda **kw: jorim.solve(build(0.5), 2, matrix_free=True, **kw), r"[1-9]\d*it"),
    "rank_update": (lambda **kw: jorim.rank_update(build(0.5), 2, **kw), "2/2"),
    "symmetric": (lambda **kw: jorim.symmetric(build(0.5), 2, **kw), r"[1-9]\d*it"),
    "sweep": (functools.partial(jorim.sweep, build, ETAS, 2, batch_size=2), "3/3"),
    "track": (functools.partial(jorim.track, build, ETAS, None, 2), "3/3"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_bar_counts_from_inside_the_loop_and_is_absent_when_off(name, capsys):
    run, final = RUNS[name]
    jax.block_until_ready(run(progress=True))
    jax.effects_barrier()
    assert re.search(rf"{name}: .*{final}.*\n", capsys.readouterr().err)
    assert "callback" not in str(jax.make_jaxpr(run)())
