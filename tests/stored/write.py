"""Writes the pickles of one release. Run it with that release on the path, and give its version."""

import pathlib
import pickle
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import sympy

import diffrax_taylor as dt

DENSE = {"saveat": diffrax.SaveAt(t1=True, dense=True), "max_steps": 24}


def kinked(t, y, k):
    """From y = 1 this decays at the rate k, and after t = 0.5 at twice that."""
    return -k * y * jnp.where(t < 0.5, 1, 2)


def blanked(solution):
    """Without whatever the memory held in the rows that no step wrote."""
    used = int(solution.interpolation.ts_size) - 1
    infos = jax.tree.map(lambda x: x.at[used:].set(0), solution.interpolation.infos)
    return eqx.tree_at(lambda x: x.interpolation.infos, solution, infos)


def everything():
    problem, tight = (0.0, 1.0, jnp.ones(1), jnp.array(1.0)), {"rtol": 1e-9, "atol": 1e-9}

    def dropped_in(solver, controller):
        (t0, t1, y0, k), term = problem, diffrax.ODETerm(kinked)
        options = DENSE | {"stepsize_controller": controller}
        return diffrax.diffeqsolve(term, solver, t0, t1, 0.125, y0, k, **options)

    half = dt.Trigger(lambda t, y, _: y[0] - 0.5)
    solutions = {
        "solve": dt.solve(kinked, *problem, triggers=half, max_triggers=2, **tight, **DENSE),
        "stiff": dt.solve(kinked, *problem, stiff=True, **tight, **DENSE),
        "wide": dt.solve(
            kinked, *problem, precision="double-double", max_order=16, **tight, **DENSE
        ),
        "taylor": dropped_in(dt.Taylor(8), diffrax.PIDController(1e-9, 1e-9)),
    }
    smooth = diffrax.ODETerm(lambda t, y, k: -k * y)
    solutions["implicit"] = diffrax.diffeqsolve(
        smooth, dt.ImplicitTaylor(), 0.0, 1.0, 0.125, *problem[2:], **DENSE
    )
    stored = {name: blanked(x) for name, x in solutions.items()}
    x, k = sympy.symbols("x k")
    return stored | {"term": dt.from_sympy([-k * x], [x], params=[k])}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    # Room for thousands of switches would only pad the file.
    sys.modules["diffrax_taylor._diffrax.whole.request"]._MORE_POLYNOMIALS = 0
    pathlib.Path(__file__).with_name(f"{sys.argv[1]}.pickle").write_bytes(
        pickle.dumps(everything())
    )
