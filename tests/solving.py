"""Short ways to run a solve."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import diffrax_taylor
from diffrax_taylor import AdaptiveDegreeController, AdaptiveTaylor, Taylor, TaylorAdjoint

both_solvers = pytest.mark.parametrize("kind", ["fixed", "adaptive"])
both_backends = pytest.mark.parametrize("backend", ["llvm", "xla"])
both_modes = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev], ids=["forward", "reverse"])


def pair(kind, tol=1e-11, **options):
    if kind == "dopri8":
        return diffrax.Dopri8(), diffrax.PIDController(tol, tol)
    if kind == "fixed":
        return Taylor(8, **options), diffrax.PIDController(tol, tol)
    controller = AdaptiveDegreeController(tol, tol)
    return AdaptiveTaylor(controller, **options), controller


def solve(
    field, y0, t1, kind="adaptive", *, t0=0.0, dt0=None, tol=1e-11, backend="auto", **options
):
    """`kind` is a name for `pair`, "native" for `TaylorAdjoint`, or a solver and its controller.

    "implicit" is the front door with `stiff=True`.
    """
    if isinstance(kind, str) and kind == "implicit":
        options = {"rtol": tol, "atol": tol, "max_steps": 50_000, "backend": backend} | options
        return diffrax_taylor.solve(field, t0, t1, y0, stiff=True, **options)
    if isinstance(kind, str) and kind == "native":
        options["adjoint"] = TaylorAdjoint()
    if isinstance(kind, str):
        kind = pair(kind, tol, backend=backend, event=options.get("event"))
    term = field if isinstance(field, diffrax.AbstractTerm) else diffrax.ODETerm(field)
    y0 = jnp.asarray(y0) if isinstance(y0, (float, complex, list)) else y0
    options.setdefault("max_steps", 50_000)
    return diffrax.diffeqsolve(
        term, kind[0], t0, t1, dt0, y0, stepsize_controller=kind[1], **options
    )


def final(*args, **options):
    return ravel_pytree(solve(*args, **options).ys)[0]


def problem_of(field, y0, **options):
    """What the driver is given for a solve. Nothing is compiled."""
    found = []

    class Found(Exception):
        pass

    def intercept(problem, *_):
        found.append(problem)
        raise Found

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Found):
        patch.setattr("diffrax_taylor._diffrax.whole.adjoint.solve", intercept)
        diffrax_taylor.solve(field, 0.0, 1.0, y0, rtol=1e-9, atol=1e-9, **options)
    return found[0]


def one_of(*fields):
    """A field that is the one at the place `args[0]`, so that all share one compilation."""
    return lambda t, y, args: jax.lax.switch(args[0], fields, t, y, args[1])


def promoting(function):
    """For code that leans on implicit promotion, as users' often does. The solver stays strict."""

    def lenient(*args, **kwargs):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return lenient


def assert_close(got, expected, tol=1e-9):
    got, expected = (np.asarray(promoting(ravel_pytree)(x)[0]) for x in (got, expected))
    assert got.shape == expected.shape
    np.testing.assert_allclose(got, expected, rtol=tol, atol=tol, equal_nan=False)


def drawn(ranges, count=100):
    """Sets of numbers within these ranges, evenly in their logarithms."""
    low, high = np.log(ranges).T
    return np.exp(np.random.default_rng(0).uniform(low, high, (count, len(ranges))))
