"""The harness's own parts."""

import json
import math

import diffrax
import jax
import numpy as np
import pytest

from benchmarks import combustion, problems, races
from benchmarks.__main__ import main
from benchmarks.measure import Effort, at_error
from benchmarks.reference import extrapolated, reference
from benchmarks.verner import Vern6, Vern8

from .solving import final, promoting


@pytest.mark.parametrize("solver, order", [(Vern6(), 6), (Vern8(), 8)])
def test_verner_order(solver, order):
    """One step's error falls as the step to the power order + 1, or faster."""

    def error(h):
        setup = solver, diffrax.ConstantStepSize()
        return abs(final(lambda t, y, _: -y * y, 1.0, h, setup, dt0=h)[0] - 1 / (1 + h))

    steps = np.array([0.4, 0.2, 0.1])
    slope = np.polyfit(np.log(steps), np.log(jax.vmap(error)(steps)), 1)[0]
    assert order < slope < order + 4


def test_extrapolation_matches_a_closed_form():
    unsolved = problems.Problem("", problems.TANH.field, [0.25], 10.0)
    exact = 1 / (1 + 3 * math.exp(-20 * math.tanh(5)))
    assert extrapolated(unsolved)[0] == pytest.approx(exact, abs=3e-16)


def test_the_reference_matches_extrapolation():
    np.testing.assert_allclose(reference(problems.PCR3BP), extrapolated(problems.PCR3BP), 0, 1e-14)


def test_costs_are_compared_at_equal_error():
    errors, costs = [1e-2, 1e-4, 1e-6, 1e-8], [1, 4, 16, 64]
    assert at_error(errors, costs, 1e-5) == pytest.approx(8)
    assert at_error(errors, costs, 1e-9) is None
    assert at_error([1e-2, 1e-9, 1e-4, 1e-5, 1e-8, 1e-9], [1, 2, 3, 4, 5, 6], 1e-6) > 4


@promoting
def test_the_reactor_has_the_rates_that_cantera_has():
    cantera = pytest.importorskip("cantera")
    gas = cantera.Solution("gri30.yaml")
    generator = np.random.default_rng(0)
    for heat in 900, 2200:
        gas.TPY = heat, cantera.one_atm, generator.uniform(size=gas.n_species)
        field = combustion.reactor(gas, cantera.gas_constant)
        slope = jax.jit(field)(0.0, np.r_[heat, gas.Y], np.ones(gas.n_reactions))
        of_species = gas.net_production_rates * gas.molecular_weights / gas.density
        warming = gas.heat_release_rate / (gas.density * gas.cp_mass)
        np.testing.assert_allclose(slope, np.r_[warming, of_species], rtol=1e-9, atol=1e-6)


@pytest.mark.slow
@promoting
def test_the_ensemble_also_runs_on_a_device_that_it_is_given():
    (result,) = races.ensemble(Effort(quick=True), gpu=jax.devices()[-1])
    assert result["solvers"]["solve, GPU"]["points"][-1]["error"] < 1e-9


@pytest.mark.slow
def test_a_problem_of_ones_own(tmp_path, capsys):
    path = tmp_path / "mine.py"
    path.write_text(
        "from benchmarks.problems import Problem\n"
        "mine = Problem('Pendulum', lambda t, y, xp: [y[1], -xp.sin(y[0])], [1.0, 0.0], 100.0)"
    )
    main(["long", "--quick", "--problems", str(path), "--out", str(tmp_path)])
    saved = json.loads((tmp_path / "long.json").read_text("utf-8"))
    assert saved["versions"]["jax"] == jax.__version__
    for result in saved["results"][0]["solvers"].values():
        assert result["points"][-1]["error"] < 1e-12
    assert "| Pendulum |" in capsys.readouterr().out and (tmp_path / "long.png").exists()
