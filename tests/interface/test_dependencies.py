"""What the package assumes of its dependencies beyond their documentation.

A failure here means that a dependency has changed, and names the code to mend.
"""

import dataclasses
import os

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import pytest

from diffrax_taylor._compiler import threads
from diffrax_taylor._diffrax import private
from diffrax_taylor._jaxpr import checks
from diffrax_taylor._jaxpr.primitives import operation


def fields(cls):
    return {field.name for field in dataclasses.fields(cls)}


def test_what_diffrax_gives_an_adjoint():
    """`_diffrax/whole/request.py` reads these, and `results.py` beside it fills them."""
    given = {}

    class Spy(diffrax.RecursiveCheckpointAdjoint):
        def loop(self, **kwargs):
            given.update(kwargs)
            return super().loop(**kwargs)

    term = diffrax.ODETerm(lambda t, y, _: y)
    jax.eval_shape(lambda: diffrax.diffeqsolve(term, diffrax.Euler(), 1, 0, -1, 1.0, adjoint=Spy()))
    assert isinstance(given["init_state"], private.LoopState)
    assert isinstance(given["terms"], private.WrapTerm)
    assert given["saveat"].subs.fn is private.save_y
    names = """y tprev tnext made_jump solver_state controller_state progress_meter_state result
        num_steps num_accepted_steps num_rejected_steps save_state event_mask dense_ts dense_infos
        dense_save_index"""
    assert fields(private.LoopState) >= set(names.split())


def test_the_wrappers_of_a_term():
    """`_diffrax/terms.py` looks through these."""
    assert fields(private.WrapTerm) == {"term", "direction"}
    assert fields(private.AdjointTerm) == {"term"}


def test_an_equinox_check_is_told_from_other_callbacks():
    """`_jaxpr/checks.py` knows a check by the function that it calls."""

    def other(x):
        return jax.lax.cond(x > 0, lambda: jax.pure_callback(abs, x, x), lambda: x)

    check = jax.make_jaxpr(lambda x: eqx.error_if(x, x > 1, "too large"))(1.0)
    assert checks.contains(check, checks.is_error_check)
    assert not checks.contains(jax.make_jaxpr(other)(1.0), checks.is_error_check)


def test_the_operands_of_a_lineax_solve():
    """`_graph/reading/linear_solves.py` takes them apart in this order."""
    found = []
    traced = jax.make_jaxpr(
        lambda a: lineax.linear_solve(lineax.MatrixLinearOperator(a), a[0]).value
    )
    checks.contains(traced(jnp.eye(2)), lambda eqn: bool(found.append(eqn)))
    (params,) = (eqn.params for eqn in found if operation(eqn) == "linear_solve")
    operator, _, _, options, solver, _ = params["treedef"].unflatten(params["static"])
    assert isinstance(operator, lineax.MatrixLinearOperator) and options == {}
    assert isinstance(solver, lineax.AbstractLinearSolver)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="sets the CPU affinity")
def test_threads_follow_the_affinity():
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, [min(allowed)])
        assert threads.available() == 1
    finally:
        os.sched_setaffinity(0, allowed)
