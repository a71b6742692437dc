"""Arrays share working memory only where their lives do not overlap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from diffrax_taylor._compiler import kernel

pytestmark = pytest.mark.cpu_only

SIZE = 40


def drawn_program(seed):
    """Loops and branches, nested, over arrays that are picked from all those made so far."""

    def block(rng, arrays, depth):
        arrays = list(arrays)
        for _ in range(5):
            a, b, c = (arrays[i] for i in rng.integers(len(arrays), size=3))
            kind, inner = rng.integers(5 if depth else 3), rng.integers(1 << 30)

            def nested(pair, inner=inner, outer=tuple(arrays)):
                found = block(np.random.default_rng(inner), [*outer[-2:], *pair], depth - 1)
                return found[-1], (pair[0] if inner % 2 else found[-2])

            if kind == 0:
                arrays.append(jnp.roll(a, 3) / 2 - b[::-1] / 3)
            elif kind == 1:
                arrays.append(lax.select(c[0] > 0, a, b))
            elif kind == 2:
                arrays.append(a.at[(c[1] > 0).astype(np.int32)].set(b[2]))
            elif kind == 3:
                arrays += lax.fori_loop(0, 3, lambda _, pair: nested(pair), (a, b))
            else:
                arrays += lax.cond(c[3] > 0, nested, lambda pair: pair[::-1], (a, b))
        return arrays

    return lambda *arrays: block(np.random.default_rng(seed), arrays, 3)[-3:]


@pytest.mark.parametrize("seed", range(12))
def test_a_drawn_program_gives_what_xla_does(seed):
    program = drawn_program(seed)
    native = jax.jit(
        lambda *xs: kernel.run(lambda _, *xs: program(*xs), xs, kernel.Options(True, True))
    )
    plain = jax.jit(program)
    for arrays in np.random.default_rng(seed).normal(size=(20, 3, SIZE)):
        np.testing.assert_allclose(native(*arrays), plain(*arrays), atol=1e-13)
