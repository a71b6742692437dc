"""The examples, and the code in the README and the docs."""

import math
import pathlib
import re
import runpy
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

from .solving import promoting

ROOT = pathlib.Path(__file__).parent.parent

FALL = math.acosh(math.exp(0.2)) / math.sqrt(9.81 * 0.02)
CHECKS = {
    "quickstart": lambda x: np.max([*x["errors"].values()]) < 1e-4,
    "degree_and_step": lambda x: x["error"] < 1e-9,
    "fit_parameters": lambda x: np.allclose(x["rates"], [1.5, 1, 3, 1], rtol=1e-5),
    "fit_dosing": lambda x: np.allclose(x["found"], x["truth"], rtol=0.1),
    "fit_mechanism": lambda x: np.allclose(x["found"], x["truth"], rtol=0.1) and x["drift"] < 1e-7,
    "fit_reaction": lambda x: np.allclose(x["found"], x["truth"], rtol=0.05),
    "lorenz_horizon": lambda x: 30 < x["horizons"]["float64"] < x["horizons"]["double-double"] - 25,
    "solar_system": lambda x: abs(x["drift"]).max() < 1e-13,
    "state_transition": lambda x: x["defect"] < 1e-8,
    "bouncing_ball": lambda x: abs(x["bounces"][0] - FALL) < 1e-10,
    "poincare_section": lambda x: x["defect"] < 1e-11 and x["crossings"].count.min() > 500,
    "orbit_cloud": lambda x: x["errors"][4] < 1e-3 * x["errors"][1] and x["errors"][4] < 1e-4,
    "sympy_model": lambda x: x["error"] < 1e-11,
    "sharded_ensemble": lambda x: x["difference"] < 1e-12,
    "battery_cutoff": lambda x: np.allclose([x["seconds"], x["slope"]], x["expected"], rtol=1e-4),
    "sbml_cascade": lambda x: np.allclose(x["ours"], x["theirs"], rtol=1e-5),
}
EXTRAS = {"battery_cutoff": "pybamm", "sbml_cascade": "amici"}
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch):
    if path.stem in EXTRAS:
        pytest.importorskip(EXTRAS[path.stem])
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    assert CHECKS[path.stem](promoting(runpy.run_path)(str(path)))
    assert (tmp_path / f"{path.stem}.png").exists() == ("matplotlib" in path.read_text("utf-8"))
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    """A page's blocks run in order, and each `print(...)  # text` prints that text."""
    code = "".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    names = {}
    # NumPyro itself leans on implicit promotion.
    (promoting(exec) if "numpyro" in code else exec)(code, names)
    assert len(names) > 1
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


IMPORT = """
import sys, diffrax, jax
before = dict(jax.config.values)
import diffrax_taylor
assert before.items() <= jax.config.values.items()
print([name for name in ("sympy", "llvmlite") if name in sys.modules])
"""


def test_importing_changes_no_setting_and_loads_neither_sympy_nor_llvm():
    assert subprocess.check_output([sys.executable, "-c", IMPORT], text=True).strip() == "[]"
