"""CVODE as a peer: BDF with the dense solver, and the field and its exact Jacobian in C."""

import ctypes
import os
import pathlib
import subprocess
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from .problems import Problem, over_objects

MISSING = "CVODE is left out. To add it, set SUNDIALS_ROOT to an installation of SUNDIALS 7."

_PROGRAM = """
#include <math.h>
#include <cvode/cvode.h>
#include <nvector/nvector_serial.h>
#include <sunlinsol/sunlinsol_dense.h>
#include <sunmatrix/sunmatrix_dense.h>

static int field(double t, N_Vector state, N_Vector slope, void *data) {
  const double *y = NV_DATA_S(state);
  double *out = NV_DATA_S(slope);
  FIELD
  return 0;
}

static int jacobian(double t, N_Vector state, N_Vector slope, SUNMatrix matrix, void *data,
                    N_Vector a, N_Vector b, N_Vector c) {
  const double *y = NV_DATA_S(state);
  double *out = SM_DATA_D(matrix);
  JACOBIAN
  return 0;
}

/* The solver is made once and reset for each run. It gives the number of steps, or -1. */
long run(double *y, double t1, double rtol, double atol) {
  static SUNContext context;
  static N_Vector state;
  static void *solver;
  if (!solver) {
    SUNContext_Create(SUN_COMM_NULL, &context);
    state = N_VMake_Serial(SIZE, y, context);
    solver = CVodeCreate(CV_BDF, context);
    CVodeInit(solver, field, 0, state);
    SUNMatrix matrix = SUNDenseMatrix(SIZE, SIZE, context);
    CVodeSetLinearSolver(solver, SUNLinSol_Dense(state, matrix, context), matrix);
    CVodeSetJacFn(solver, jacobian);
    CVodeSetMaxNumSteps(solver, 1000000);
  }
  N_VSetArrayPointer(y, state);
  CVodeReInit(solver, 0, state);
  CVodeSStolerances(solver, rtol, atol);
  double t;
  long steps;
  if (CVode(solver, t1, state, &t, CV_NORMAL) < 0) return -1;
  CVodeGetNumSteps(solver, &steps);
  return steps;
}
"""


def prefix() -> pathlib.Path | None:
    root = os.environ.get("SUNDIALS_ROOT") or os.environ.get("CONDA_PREFIX") or "/usr"
    return (
        pathlib.Path(root)
        if pathlib.Path(root, "include", "sundials", "sundials_errors.h").exists()
        else None
    )


def _assignments(entries: dict[int, Any]) -> str:
    shared, values = sympy.cse(list(entries.values()))
    lines = [f"const double {name} = {sympy.ccode(x)};" for name, x in shared]
    lines += [f"out[{i}] = {sympy.ccode(x)};" for i, x in zip(entries, values, strict=True)]
    return "\n  ".join(lines)


def _source(problem: Problem) -> str:
    y = sympy.symbols([f"y[{i}]" for i in range(len(problem.y0))])
    slopes = list(problem.field(sympy.Symbol("t"), np.array(y), over_objects(sympy)))
    by_columns = {
        j * len(y) + i: f.diff(x)
        for i, f in enumerate(slopes)
        for j, x in enumerate(y)
        if x in f.free_symbols
    }
    text = _PROGRAM.replace("FIELD", _assignments(dict(enumerate(slopes))))
    return text.replace("JACOBIAN", _assignments(by_columns)).replace("SIZE", str(len(y)))


def contender(problem: Problem, share: float) -> Callable[[float], Callable[[], Any]]:
    """From a relative tolerance to a solve. The absolute one is this `share` of it."""
    root = prefix()
    with tempfile.TemporaryDirectory() as folder:
        source, library = (pathlib.Path(folder, name) for name in ("peer.c", "peer.so"))
        source.write_text(_source(problem))
        paths = [f"-I{root}/include", f"-L{root}/lib", f"-Wl,-rpath,{root}/lib"]
        linked = [f"-lsundials_{name}" for name in ("cvode", "nvecserial", "core")]
        flags = ["-O2", "-march=native", "-shared", "-fPIC", "-o", library]
        subprocess.run(["cc", source, *flags, *paths, *linked, "-lm"], check=True)
        solve = ctypes.CDLL(str(library)).run
    solve.argtypes, solve.restype = [ctypes.c_void_p, *[ctypes.c_double] * 3], ctypes.c_long

    def run(tol: float) -> tuple[np.ndarray, Any]:
        y = np.array(problem.y0, float)
        steps = solve(y.ctypes.data, problem.t1, tol, share * tol)
        return y if steps >= 0 else y * np.nan, {"num_steps": steps}

    return lambda tol: lambda: run(tol)
