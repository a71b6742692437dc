"""The features in pairs, against closed forms. Each pair is right, or is refused by name.

A seeded greedy search picks few cases that between them hold every pair of choices.
"""

import itertools
import random

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import diffrax_taylor as dt

from ..solving import assert_close

CHOICES = {
    "steps": ["explicit", "implicit", "auto"],
    "way": ["solve", "TaylorAdjoint", "diffrax", "DirectAdjoint"],
    "feature": ["switch", "trigger", "event", "sliding", "dense"],
    "use": ["forward", "reverse", "vmap", "double-double"],
}
END, LEVEL = 2.0, 0.5


def exists(steps, way, feature, use):
    """Only `solve` has arguments for these."""
    return way == "solve" or not (steps == "auto" or feature == "trigger" or use == "double-double")


def refusal(steps, way, feature, use):
    """Words of the error, if there is to be one."""
    if use == "double-double" and steps != "explicit":
        return "float64 alone"
    return None


def covering():
    cases = [x for x in itertools.product(*CHOICES.values()) if exists(*x)]
    random.Random(0).shuffle(cases)

    def pairs(case):
        """A case that is refused shows nothing of its other pairs."""
        return {refusal(*case)} if refusal(*case) else set(itertools.combinations(case, 2))

    left = set().union(*map(pairs, cases))
    while left:
        best = max(cases, key=lambda case: len(pairs(case) & left))
        left -= pairs(best)
        yield best


def exact(feature, k):
    """y[1] decays at the rate k from 1 until it reaches `LEVEL`, and y[0] is its integral."""
    hit = -np.log(LEVEL) / k
    area, rest = (1 - LEVEL) / k, END - hit
    if feature == "event":
        return jnp.stack([area, hit])
    if feature == "sliding":
        return jnp.stack([area + LEVEL * rest, LEVEL + 0 * k])
    if feature == "trigger":  # It is reset to twice the level, and falls no further than that.
        return jnp.stack([area + (1 - jnp.exp(-k * rest)) / k, jnp.exp(-k * rest)])
    fallen = LEVEL * jnp.exp(-2 * k * rest)
    return jnp.stack([area + (LEVEL - fallen) / (2 * k), fallen])


def solved(steps, way, feature, use, k):
    def field(t, y, k):
        below = {"sliding": -1.0, "switch": 2.0, "dense": 2.0}.get(feature)
        factor = 1.0 if below is None else jnp.where(y[1] > LEVEL, 1.0, below)
        return jnp.stack([y[1], -k * factor * y[1]])

    def level(t, y, args, **_):
        return y[1] - LEVEL

    options, problem = {"max_steps": 512}, (0.0, END + 0.5 * (feature == "dense"))
    y0, tolerances = jnp.array([0.0, 1.0]), {"rtol": 1e-10, "atol": 1e-10}
    if feature == "event":
        options["event"] = diffrax.Event(level, optx.Newton(1e-12, 1e-12))
    if feature == "dense":
        options["saveat"] = diffrax.SaveAt(dense=True)
    if way == "solve":
        if feature == "trigger":
            options["triggers"] = dt.Trigger(level, False, lambda t, y, _: y.at[1].mul(2))
        options["stiff"] = {"explicit": False, "implicit": True, "auto": "auto"}[steps]
        options["precision"] = use if use == "double-double" else None
        solution = dt.solve(field, *problem, y0, k, **tolerances, **options)
    else:
        controller = dt.AdaptiveDegreeController(**tolerances)
        solver = dt.AdaptiveTaylor(controller, event=options.get("event"))
        if steps == "implicit":
            solver, controller = dt.ImplicitTaylor(), diffrax.PIDController(**tolerances)
        if way == "TaylorAdjoint":
            options["adjoint"] = dt.TaylorAdjoint()
        elif way == "DirectAdjoint":
            options |= {"adjoint": diffrax.DirectAdjoint(), "max_steps": 256}
        elif use == "forward":
            options["adjoint"] = diffrax.ForwardMode()
        term, options["stepsize_controller"] = diffrax.ODETerm(field), controller
        solution = diffrax.diffeqsolve(term, solver, *problem, None, y0, k, **options)
    if feature == "dense":
        return solution.evaluate(END)
    return jnp.stack([solution.ys[0, 0], solution.ts[0]]) if feature == "event" else solution.ys[0]


@pytest.mark.slow
@pytest.mark.parametrize("case", list(covering()), ids="-".join)
def test_pair(case):
    feature, use = case[2:]
    transform = {"forward": jax.jacfwd, "reverse": jax.jacrev, "vmap": jax.vmap}.get(use)
    functions = (lambda k: solved(*case, k)), (lambda k: exact(feature, k))
    run, truth = (jax.jit(transform(f) if transform else f) for f in functions)
    draws = np.random.default_rng(0).uniform(0.4, 0.65, (20, 5) if use == "vmap" else 20)
    if words := refusal(*case):
        with pytest.raises((ValueError, RuntimeError), match=words):
            jax.block_until_ready(run(draws[0]))
        return
    for k in draws:
        assert_close(run(k), truth(k), 1e-7)
