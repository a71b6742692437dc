"""Results as Markdown tables. Times appear as ratios to the first solver of a race."""

import statistics
from typing import Any


def table(rows: list[dict[str, Any]]) -> str:
    def cell(x: Any) -> str:
        return "–" if x is None else f"{x:.3g}" if isinstance(x, float) else str(x)

    keys = list(dict.fromkeys(key for row in rows for key in row))
    lines = [keys, ["---"] * len(keys), *([cell(row.get(key)) for key in keys] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _mean(values: Any) -> float | None:
    values = [x for x in values if x is not None]
    return statistics.geometric_mean(values) if values else None


def _ratios(race: dict[str, Any], name: str) -> list[float | None]:
    base = next(iter(race["solvers"].values()))["seconds_at"]
    pairs = zip(race["solvers"][name]["seconds_at"], base, strict=True)
    return [a / b if a and b else None for a, b in pairs]


def races(results: list[dict[str, Any]]) -> str:
    by_error, by_problem, first_calls = [], [], []
    for race in results:
        (base, first), *others = race["solvers"].items()
        ratios = {name: _ratios(race, name) for name, _ in others}
        for i, (target, time) in enumerate(zip(race["targets"], first["seconds_at"], strict=True)):
            row = {
                "problem": race["name"],
                "error": f"{target:.0e}",
                f"{base}, ms": time and 1e3 * time,
            }
            by_error.append(row | {name: values[i] for name, values in ratios.items()})
        by_problem.append({"problem": race["name"]} | {k: _mean(v) for k, v in ratios.items()})
        first_calls.append(
            {"first call, s": race["name"]}
            | {k: v["first_call"] for k, v in race["solvers"].items()}
        )
    names = list(dict.fromkeys(name for row in by_problem for name in row))[1:]
    by_problem.append(
        {"problem": "Geometric mean"} | {k: _mean(row.get(k) for row in by_problem) for k in names}
    )
    return "\n\n".join(map(table, (by_error, by_problem, first_calls)))
