"""Tables and figures."""

import csv
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from statistics import mean
from typing import Any

from matplotlib.figure import Figure

Row = dict[str, Any]


def note(rows: list[Row], **row: object) -> None:
    """Keeps a result, and shows it at once."""
    rows.append({k: float(f"{v:.5g}") if isinstance(v, float) else v for k, v in row.items()})
    print(", ".join(f"{key} {value}" for key, value in rows[-1].items()), flush=True)


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[Hashable, ...], list[Row]]:
    groups: dict[tuple[Hashable, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def spread(values: Sequence[float], form: str) -> str:
    return f"{mean(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def title(stages: object, rule: object) -> str:
    return "sequential" if stages == 1 else f"{stages} stages, {rule}"


def figure(columns: int, rows: int = 1, width: float = 4.6, height: float = 3.6) -> Figure:
    sheet = Figure(figsize=(width * columns, height * rows), dpi=90, layout="constrained")
    sheet.subplots(rows, columns)
    return sheet


def save(path: Path, result: list[Row] | Figure) -> None:
    if isinstance(result, Figure):
        result.savefig(path)
    else:
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, result[0])
            writer.writeheader()
            writer.writerows(result)
    print(f"wrote {path}")
