"""Peers in C and Fortran: CVODE, IDA and RADAU5. SymPy writes the field and its Jacobian in C."""

import ctypes
import functools
import os
import pathlib
import subprocess
import tempfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from .measure import Contender
from .problems import Problem, over_objects

NO_SUNDIALS = "CVODE and IDA are left out. To add them, set SUNDIALS_ROOT to SUNDIALS 7 with KLU."
NO_RADAU = "RADAU5 is left out. To add it, set RADAU5_LIBRARY to the deSolve.so of R's deSolve."


def sundials_root() -> pathlib.Path | None:
    root = pathlib.Path(os.environ.get("SUNDIALS_ROOT") or os.environ.get("CONDA_PREFIX") or "/usr")
    headers = "sundials/sundials_errors.h", "sunlinsol/sunlinsol_klu.h"
    return root if all((root / "include" / x).exists() for x in headers) else None


def radau_library() -> str | None:
    return os.environ.get("RADAU5_LIBRARY")


def _function(name: str, values: Sequence[Any]) -> str:
    shared, values = sympy.cse(list(values))
    lines = [f"const double {x} = {sympy.ccode(value)};" for x, value in shared]
    lines += [f"out[{i}] = {sympy.ccode(value)};" for i, value in enumerate(values)]
    return (
        f"static void {name}(double t, const double *y, double *out) {{\n{chr(10).join(lines)}\n}}"
    )


@functools.cache
def _model(problem: Problem) -> str:
    """The Jacobian's entries go by columns, and have the mass's among them."""
    size = len(problem.y0)
    y = sympy.symbols([f"y[{i}]" for i in range(size)])
    slopes = list(map(sympy.S, problem.field(sympy.Symbol("t"), np.array(y), over_objects(sympy))))
    mass, places = (
        np.eye(size) if problem.mass is None else problem.mass,
        dict(zip(y, range(size), strict=True)),
    )
    held = {(places[x], i) for i, f in enumerate(slopes) for x in f.free_symbols if x in places}
    columns, rows = np.array(sorted(held | set(map(tuple, np.argwhere(mass.T))))).T
    tables = {
        "int starts": np.searchsorted(columns, np.arange(size + 1)),
        "int rows": rows,
        "int columns": columns,
        "double masses": mass[rows, columns],
    }
    return "\n".join(
        [
            f"#include <math.h>\nenum {{ SIZE = {size}, ENTRIES = {len(rows)} }};",
            *(f"static const {k}[] = {{{str(x.tolist())[1:-1]}}};" for k, x in tables.items()),
            _function("field", slopes),
            _function(
                "jacobian", [slopes[i].diff(y[j]) for i, j in zip(rows, columns, strict=True)]
            ),
        ]
    )


def _contender(problem: Problem, driver: str, flags: Sequence[str], share: float) -> Contender:
    """From a relative tolerance to a solve. The absolute one is this `share` of it."""
    with tempfile.TemporaryDirectory() as folder:
        source, library = (pathlib.Path(folder, name) for name in ("peer.c", "peer.so"))
        source.write_text(_model(problem) + pathlib.Path(__file__).with_name(driver).read_text())
        common = ["-O2", "-march=native", "-shared", "-fPIC", "-o", library]
        subprocess.run(["cc", source, *common, *flags, "-lm"], check=True)
        solve = ctypes.CDLL(str(library)).run
    solve.argtypes, solve.restype = [ctypes.c_void_p, *[ctypes.c_double] * 3], ctypes.c_long
    start = np.array(problem.y0, float)
    if problem.mass is not None:  # IDA needs a slope too.
        start = np.r_[start, np.linalg.pinv(problem.mass) @ problem.field(0.0, start, np)]

    def run(tol: float) -> tuple[np.ndarray, Any]:
        y = start.copy()
        steps = solve(y.ctypes.data, problem.t1, tol, share * tol)
        return y[: len(problem.y0)] * (1 if steps >= 0 else np.nan), {"num_steps": steps}

    return lambda tol: lambda: run(tol)


def sundials(problem: Problem, share: float) -> dict[str, Contender]:
    """CVODE, or IDA if there is a mass. A small problem also gets the dense solver."""
    if (root := sundials_root()) is None:
        return {}
    name = "CVODE" if problem.mass is None else "IDA"
    flags = [f"-I{root}/include", f"-I{root}/include/suitesparse", f"-D{name}_PEER"]
    flags += [f"-L{root}/lib", f"-Wl,-rpath,{root}/lib"]
    flags += [f"-lsundials_{x}" for x in (name.lower(), "sunlinsolklu", "core")]
    solvers = {"KLU": ["-DKLU"]} | ({"dense": []} if len(problem.y0) <= 100 else {})
    return {
        f"{name}, {label}": _contender(problem, "sundials.c", [*own, *flags], share)
        for label, own in solvers.items()
    }


def radau(problem: Problem, share: float, indices: Sequence[int]) -> dict[str, Contender]:
    """`indices` are the numbers of variables of index 1, 2 and 3, which come in that order."""
    if not (library := radau_library()):
        return {}
    flags = [
        f"-DINDICES={str(list(indices))[1:-1]}",
        library,
        f"-Wl,-rpath,{os.path.dirname(library)}",
    ]
    return {"RADAU5": _contender(problem, "radau.c", flags, share)}
