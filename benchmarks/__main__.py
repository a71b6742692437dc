"""Compare the Taylor solvers with Runge–Kutta and heyoka, at equal achieved error."""

import argparse
import importlib.metadata
import inspect
import json
import os
import pathlib
import platform
import re
import runpy
from typing import Any

import jax

from . import (
    dae,
    derivatives,
    events,
    extended,
    fits,
    julia,
    models,
    parts,
    peers,
    plots,
    published,
    races,
    report,
    stiff,
    studies,
    swap,
)
from .measure import Effort
from .problems import Problem

_RACES = (
    swap.swap,
    *(races.long, races.workloads, races.clients, races.large, races.ensemble, races.switches),
    *(fits.fits, stiff.stiff, stiff.stiff_gradient, models.stiff_models),
    *(published.published, dae.dae),
    *(derivatives.gradient, derivatives.transition, derivatives.maps, events.triggers),
    *(races.work, races.degrees, races.algebra, races.precision),
)
_STUDIES = (
    *(studies.coefficients, studies.tanh, studies.history),
    *(studies.kepler, studies.scaling, studies.growth, studies.memory),
    *(parts.parts, extended.extended, julia.julia),
)
RACES = [suite.__name__ for suite in _RACES]
SUITES = {suite.__name__: suite for suite in _RACES + _STUDIES}


def machine() -> dict[str, Any]:
    cpuinfo = pathlib.Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    packages = "diffrax_taylor jax diffrax equinox llvmlite heyoka probdiffeq".split()
    versions = {}
    for name in [*packages, "cantera", "myokit", "pybamm"]:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            versions[name] = None
    return {
        "cpu": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "versions": versions,
    }


def _problems(path: str) -> list[Problem]:
    if not os.path.isfile(path):
        raise argparse.ArgumentTypeError(f"there is no file {path}")
    found = [x for x in runpy.run_path(path).values() if isinstance(x, Problem)]
    if not found:
        raise argparse.ArgumentTypeError(f"{path} defines no `benchmarks.problems.Problem`")
    return found


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(dest="suite", required=True, metavar="SUITE")
    for name, suite in {**SUITES, "all": None}.items():
        about = suite.__doc__ if suite else "Every suite."
        command = commands.add_parser(name, help=about, description=about)
        command.add_argument(
            "--quick", action="store_true", help="a short check; its timings mean nothing"
        )
        command.add_argument(
            "--out",
            type=pathlib.Path,
            default="benchmark-results",
            help="folder for JSON and plots",
        )
        if suite and "chosen" in inspect.signature(suite).parameters:
            command.add_argument(
                "--problems",
                type=_problems,
                metavar="FILE",
                help="use the Problems that this Python file defines",
            )
        if suite and "gpu" in inspect.signature(suite).parameters:
            command.add_argument(
                "--device",
                choices=["cpu", "gpu"],
                default="cpu",
                help="with gpu, the solvers also run there",
            )
    return parser


def main(argv: list[str] | None = None) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_default_device", "cpu")
    options = _parser().parse_args(argv)
    options.out.mkdir(parents=True, exist_ok=True)
    extras = {"chosen": options.problems} if getattr(options, "problems", None) else {}
    if getattr(options, "device", None) == "gpu":
        extras["gpu"] = jax.devices("gpu")[0]
    about = machine() | {"quick": options.quick, "dispatch_seconds": studies.warm_up()}
    dispatch = f"{about['dispatch_seconds'] * 1e6:.0f} µs"
    print(f"JAX {jax.__version__}. Each diffrax time includes about {dispatch} of dispatch.")
    if not peers.installed("heyoka"):
        print('heyoka is left out. To add it: pip install --only-binary heyoka ".[peers]"')
    for name in SUITES if options.suite == "all" else [options.suite]:
        results = SUITES[name](Effort(options.quick), **extras)
        if not results:
            continue
        text = json.dumps(about | {"results": results}, indent=1, ensure_ascii=False)
        (options.out / f"{name}.json").write_text(text, encoding="utf-8")
        if draw := plots.races if name in RACES else getattr(plots, name, None):
            draw(results).savefig(options.out / f"{name}.png", dpi=90)
        print(f"\n## {name}\n\n{SUITES[name].__doc__}\n")
        if name in RACES:
            print(report.races(results), flush=True)
        elif name != "history":
            print(
                report.table(studies.tanh_summary(results) if name == "tanh" else results),
                flush=True,
            )
        jax.clear_caches()
    print(f"\nResults and plots are in {options.out}")


if __name__ == "__main__":
    main()
