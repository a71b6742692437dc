"""Published stiff models, from the packages that ship them, against those packages' own solvers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from diffrax_taylor import MassMatrixTerm, from_sympy, solve

from . import combustion, compiled
from .measure import Effort, Races, jitted, race
from .peers import installed

_TARGET, _LOOSEST, _REFERENCE = 1e-7, 1e-4, 1e-12


@dataclasses.dataclass(frozen=True)
class Model:
    """Both solvers give a row of results for each saved time."""

    name: str
    parameters: np.ndarray
    ours: Callable[[Any, Any], tuple[Any, Any]]  # From parameters and a tolerance, with `stats`.
    peer_name: str
    peer: Callable[[float], Callable[[], np.ndarray]]  # Sets the peer up for a tolerance.
    floor: float  # A result counts as at least this large. It is also atol over rtol.


def _saved(term: Any, y0: Any, args: Any, times: np.ndarray, tol: Any, floor: float) -> Any:
    options = {"rtol": tol, "atol": floor * tol, "stiff": True, "throw": False}
    return solve(term, 0.0, times[-1], y0, args, saveat=diffrax.SaveAt(ts=times), **options)


def methane() -> Model:
    """Methane ignites in air by GRI-Mech 3.0. The parameters multiply the reactions' rates."""
    import cantera

    gas = cantera.Solution("gri30.yaml")
    gas.TPX = 1400, cantera.one_atm, "CH4:1, O2:2, N2:7.52"
    first = gas.state
    start = np.r_[gas.T, gas.Y]
    field = combustion.reactor(gas, cantera.gas_constant)
    times = np.linspace(0, 0.01, 21)[1:]
    floor = 1e-6

    def ours(multipliers: Any, tol: Any) -> tuple[Any, Any]:
        solution = _saved(field, start, multipliers, times, tol, floor)
        return solution.ys, solution.stats

    def peer(tol: float) -> Callable[[], np.ndarray]:
        def run() -> np.ndarray:
            gas.state = first
            reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
            network = cantera.ReactorNet([reactor])
            network.rtol, network.atol, network.max_steps = tol, floor * tol, 10**6
            rows = []
            for t in times:
                network.advance(t)
                rows.append(np.r_[reactor.T, gas.Y])
            return np.array(rows)

        return run

    name = f"Methane by GRI-Mech 3.0 ({len(start)})"
    return Model(name, np.ones(gas.n_reactions), ours, "Cantera", peer, floor)


def battery() -> Model:
    """The voltage of PyBaMM's Doyle–Fuller–Newman cell in a discharge, whose current varies."""
    import pybamm

    current = "Current function [A]"
    times = np.linspace(0, 3000, 31)

    def simulation(tol: float) -> Any:
        values = pybamm.ParameterValues("Chen2020")
        values[current] = "[input]"
        solver = pybamm.IDAKLUSolver(rtol=tol, atol=tol)
        return pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values, solver=solver)

    def peer(tol: float) -> Callable[[], np.ndarray]:
        cell = simulation(tol)
        span = [0, times[-1]]
        inputs = {current: 5.0}
        return lambda: cell.solve(span, inputs=inputs, t_interp=times)["Voltage [V]"].entries

    cell = simulation(_LOOSEST)
    cell.build(inputs={current: 5.0})
    model = cell.built_model
    equations = pybamm.numpy_concatenation(model.concatenated_rhs, model.concatenated_algebraic)
    right_side = pybamm.EvaluatorJax(equations)
    voltage = pybamm.EvaluatorJax(model.get_processed_variable("Voltage [V]"))
    start = model.concatenated_initial_conditions.evaluate(0, inputs={current: 5.0}).ravel()
    term = MassMatrixTerm(
        lambda t, y, amperes: right_side(t, y, {current: amperes}).ravel(),
        model.mass_matrix.entries,
    )

    def ours(amperes: Any, tol: Any) -> tuple[Any, Any]:
        solution = _saved(term, start, amperes, times, tol, 1.0)
        volts = jax.vmap(lambda t, y: voltage(t, y, {current: amperes}))(times, solution.ys)
        return volts.ravel(), solution.stats

    return Model(f"Lithium-ion cell ({len(start)})", np.array(5.0), ours, "PyBaMM", peer, 1.0)


def heart() -> Model:
    """A beat of Beeler and Reuter's ventricular cell, in all of its constants."""
    import myokit
    import sympy
    from myokit.formats.sympy import write

    root = compiled.sundials_root()
    assert root is not None
    myokit.SUNDIALS_INC[:] = [str(root / "include")]
    myokit.SUNDIALS_LIB[:] = [str(root / "lib")]
    model, protocol, _ = myokit.load("example")
    times = np.linspace(10, 990, 50)
    floor = 1e-4

    states = list(model.states())
    pace = model.binding("pace")
    constants = [x for x in model.variables(const=True, deep=True) if x.is_literal()]
    t = sympy.Symbol("t")
    pulse = protocol.head()
    is_on = (t >= pulse.start()) & (t < pulse.stop())
    stimulus = {write(pace.lhs()): sympy.Piecewise((pulse.level(), is_on), (0, True))}
    slopes = [write(x.rhs().clone(expand=True, retain=[pace, *constants])) for x in states]
    term = from_sympy(
        [x.subs(stimulus) for x in slopes],
        [write(myokit.Name(x)) for x in states],
        time=t,
        params=[write(x.lhs()) for x in constants],
    )
    start = np.array(model.initial_values(as_floats=True))

    def ours(values: Any, tol: Any) -> tuple[Any, Any]:
        solution = _saved(term, start, values, times, tol, floor)
        return solution.ys, solution.stats

    simulation = myokit.Simulation(model, protocol)
    names = [x.qname() for x in states]

    def peer(tol: float) -> Callable[[], np.ndarray]:
        def run() -> np.ndarray:
            simulation.reset()
            simulation.set_tolerance(floor * tol, tol)
            log = simulation.run(times[-1] + 1e-6, log=names, log_times=times)
            return np.array([log[name] for name in names]).T

        return run

    values = np.array([x.eval() for x in constants])
    return Model(f"Ventricular cell ({len(start)})", values, ours, "Myokit", peer, floor)


def _race(model: Model, effort: Effort) -> dict[str, Any]:
    expected = model.peer(_REFERENCE)()
    sizes = np.abs(expected).max(0) + model.floor

    def value(parameters: Any, tol: Any) -> tuple[Any, Any]:
        results, stats = model.ours(parameters, tol)
        return results, {"num_steps": stats["num_steps"]}

    def loss(logs: Any, tol: Any) -> tuple[Any, Any]:
        results, stats = value(model.parameters * jnp.exp(logs), tol)
        return jnp.mean((results / sizes) ** 2), (results, stats)

    def with_gradient(logs: Any, tol: Any) -> tuple[Any, Any]:
        gradient, (results, stats) = jax.grad(loss, has_aux=True)(logs, tol)
        return results + 0 * jnp.sum(gradient), stats

    def peer(tol: float) -> Callable[[], Any]:
        run = model.peer(tol)
        return lambda: (run(), {"num_steps": 0})

    def judge(got: Any) -> float:
        return float(np.max(np.abs(got - expected) / sizes))

    contenders = {"solve": jitted(value, model.parameters), model.peer_name: peer}
    if not effort.quick:
        contenders["with gradient"] = jitted(with_gradient, 0 * model.parameters)
    return race(model.name, contenders, judge, [_TARGET], effort, _LOOSEST, step=1, longest=2.0)


def published(effort: Effort) -> Races:
    """Cantera's methane, PyBaMM's cell and Myokit's heart cell, against their own solvers."""
    results = []
    for package, model in {"cantera": methane, "pybamm": battery, "myokit": heart}.items():
        if not installed(package):
            print(f'The model from {package} is left out. To add it: pip install ".[models]"')
        elif package == "myokit" and not compiled.sundials_root():
            print("The model from myokit is left out. To add it, set SUNDIALS_ROOT.")
        else:
            results.append(_race(model(), effort))
    return results
