"""Random hybrid systems, in which switches, resets, events and saved times share surfaces.

One compiled solve serves every draw, since the draws differ only in their numbers. For a long
search, set `HYBRID_SYSTEMS` to some thousands.
"""

import functools
import os
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import diffrax_taylor as dt

COUNT, BATCH, PARAMETERS = int(os.environ.get("HYBRID_SYSTEMS", 64)), 64, 3
TIMES, LEVEL, NEVER = (0, 1, 2), 3, 4  # The surfaces: three in t, one in y[0], and one far away.
END = 3.0


class Draw(NamedTuple):
    places: np.ndarray  # Of each surface, and then its slopes in the parameters.
    linear: np.ndarray
    jumps: np.ndarray  # What the field gains past each surface,
    kinks: np.ndarray  # and in proportion to the distance past it.
    surfaces: np.ndarray  # Of two triggers and the event.
    forms: np.ndarray  # How each of their conditions is written.
    resets: np.ndarray
    start: np.ndarray
    ends_on: np.ndarray  # The surface that t1 is on, if it is one in t.


def draw(rng):
    def sometimes(*shape):
        return rng.normal(size=shape) * (rng.random(shape[:1]) < 0.6).reshape(
            -1, *[1] * len(shape[1:])
        )

    centres = [*np.sort(rng.uniform(0.3, 2.8, 3)), rng.uniform(0.2, 1.5), 1e3]
    linear = np.c_[0.3 * rng.normal(size=(2, 2)), [1, 0.5], 0.3 * rng.normal(size=(2, PARAMETERS))]
    resets = np.c_[0.3 * rng.normal(size=(4, 2 + PARAMETERS)), rng.normal(size=4)]
    resets[::2] *= rng.random((2, 1)) < 0.5  # Half of the resets leave y[0] where it is.
    return Draw(
        places=np.c_[centres, 0.3 * rng.normal(size=(5, PARAMETERS))],
        linear=linear,
        jumps=sometimes(4, 2),
        kinks=0.5 * sometimes(4, 2),
        surfaces=np.append(rng.choice(5, 2), rng.choice([2, LEVEL, NEVER, NEVER])),
        forms=rng.choice(3, 3),
        resets=resets.reshape(2, 2, -1),
        start=0.2 * rng.normal(size=(2, 1 + PARAMETERS)),
        ends_on=rng.choice([2, NEVER]),
    )


def results(x, system, stiff):
    """The saved times and states, the record of triggers, and how the solve went."""
    places = system.places @ jnp.append(1, x)

    def distances(t, y):
        return jnp.stack([t, t, t, y[0], t]) - places

    def field(t, y, _):
        past = distances(t, y)[:NEVER]
        smooth = system.linear @ jnp.concatenate([jnp.sin(y), jnp.ones(1), x * jnp.cos(t)])
        return (
            smooth
            + jnp.where(past > 0, 1.0, 0.0) @ system.jumps
            + jnp.maximum(past, 0) @ system.kinks
        )

    def condition(i):
        def function(t, y, args, **_):
            past = distances(t, y)[system.surfaces[i]]
            return jnp.stack([past, jnp.arctan(3 * past), jnp.where(past > 0, 1.0, -2.0)])[
                system.forms[i]
            ]

        return function

    def reset(i):
        return lambda t, y, _: y + system.resets[i] @ jnp.concatenate([jnp.tanh(y), x, t[None] / 3])

    t1 = jnp.where(system.ends_on == NEVER, END, places[2])
    solution = dt.solve(
        field,
        0.0,
        t1,
        system.start @ jnp.append(1, x),
        rtol=1e-13,
        atol=1e-13,
        triggers=[dt.Trigger(condition(i), True, reset(i)) for i in range(2)],
        max_triggers=12,
        stiff=stiff,
        event=diffrax.Event(condition(2), optx.Newton(1e-12, 1e-12)),
        saveat=diffrax.SaveAt(ts=jnp.append(0.1, places[:3]), t1=True),
        max_steps=2000,
        throw=False,
    )
    history = dt.trigger_history(solution)
    numbers = jnp.concatenate(
        [x.ravel() for x in (solution.ts, solution.ys, history.ts, history.ys)]
    )
    cause = solution.stats["cause"]
    has_no_solution = (cause == dt.CAUSES.chattering) | (cause == dt.CAUSES.piled_up)
    excused = has_no_solution | (cause == dt.CAUSES.record_full)
    outcome = diffrax.is_okay(solution.result), excused, history.index
    return jnp.where(jnp.isfinite(numbers), numbers, 0), outcome


def compared(stiff, system, weights):
    """Both modes along the first parameter, and central differences at two spacings."""
    zero, unit = jnp.zeros(PARAMETERS), jnp.eye(PARAMETERS)[0]
    forward = jax.jvp(lambda x: results(x, system, stiff)[0], [zero], [unit])[1]
    reverse = jax.grad(lambda x: weights @ results(x, system, stiff)[0])(zero)[0]
    values, (okay, excused, fired) = jax.vmap(lambda h: results(h * unit, system, stiff))(
        1e-5 * jnp.arange(-2.0, 3.0)
    )
    near, far = (values[3] - values[1]) / 2e-5, (values[4] - values[0]) / 4e-5
    bend = jnp.abs(values[3] + values[1] - 2 * values[2]).max()
    smooth = (fired == fired[2:3]).all() & (bend < 1e-6)
    return forward, reverse, (4 * near - far) / 3, okay, excused, smooth


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [False, True, "auto"])
def test_both_modes_match_central_differences(stiff):
    solved, run = 0, jax.jit(jax.vmap(functools.partial(compared, stiff)))
    for seed in range(0, COUNT, BATCH):
        draws = [draw(np.random.default_rng(seed + i)) for i in range(BATCH)]
        weights = np.random.default_rng(seed).normal(size=(BATCH, 51))
        systems = jax.tree.map(lambda *xs: np.stack(xs), *draws)
        forward, reverse, expected, okay, excused, smooth = map(np.asarray, run(systems, weights))
        size = 1 + np.abs(expected).max(1)
        errors = np.maximum(
            np.abs(forward - expected).max(1), np.abs(reverse - (weights * expected).sum(1))
        )
        # Nearby systems share the same surfaces, so rounding alone could make their results differ.
        wrong = okay.all(1) & ~(smooth & (errors < 1e-6 * size))
        assert not wrong.any(), seed + np.flatnonzero(wrong)
        assert (okay | excused).all(), seed + np.flatnonzero(~(okay | excused).all(1))
        solved += okay.all(1).sum()
    assert solved >= 0.95 * COUNT
