"""How long PyBaMM's full lithium-ion cell lasts at a constant current, and the derivative of that.

The model is Doyle, Fuller and Newman's, with the parameters of Chen and others (2020). PyBaMM
discretises it into a DAE of some hundreds of variables. It needs `pip install ".[models]"`.
"""

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
import pybamm

from diffrax_taylor import MassMatrixTerm, solve

jax.config.update("jax_enable_x64", True)

CURRENT, AMPERES, CUTOFF = "Current function [A]", 5.0, 3.2

values = pybamm.ParameterValues("Chen2020")
values[CURRENT] = "[input]"
values["Lower voltage cut-off [V]"] = CUTOFF
simulation = pybamm.Simulation(
    pybamm.lithium_ion.DFN(),
    parameter_values=values,
    solver=pybamm.IDAKLUSolver(rtol=1e-9, atol=1e-9),
)
simulation.build(inputs={CURRENT: AMPERES})
model = simulation.built_model

# PyBaMM writes its equations and the voltage as JAX functions, and gives the mass matrix.
equations = pybamm.numpy_concatenation(model.concatenated_rhs, model.concatenated_algebraic)
right_side = pybamm.EvaluatorJax(equations)
voltage = pybamm.EvaluatorJax(model.get_processed_variable("Voltage [V]"))
start = model.concatenated_initial_conditions.evaluate(0, inputs={CURRENT: AMPERES}).ravel()


def field(t, y, amperes):
    return right_side(t, y, {CURRENT: amperes}).ravel()


def above_cutoff(t, y, args, **_):
    return voltage(t, y, {CURRENT: args}).ravel()[0] - CUTOFF


def lifetime(amperes):
    term = MassMatrixTerm(field, model.mass_matrix.entries)
    event = diffrax.Event(above_cutoff, optx.Newton(rtol=1e-9, atol=1e-9))
    return solve(term, 0, 7200, start, amperes, rtol=1e-7, atol=1e-7, event=event).ts[0]


def by_pybamm(amperes):
    return simulation.solve([0, 7200], inputs={CURRENT: amperes}).t[-1]


seconds, slope = jax.jit(jax.value_and_grad(lifetime))(jnp.array(AMPERES))
expected = by_pybamm(AMPERES), (by_pybamm(AMPERES + 1e-3) - by_pybamm(AMPERES - 1e-3)) / 2e-3
print(f"{'':28}{'seconds to the cut-off':>24}{'per ampere':>12}")
print(f"{'solve and jax.grad':28}{seconds:24.3f}{slope:12.3f}")
print(f"{'PyBaMM and differences':28}{expected[0]:24.3f}{expected[1]:12.3f}")
