"""The tables that the studies print."""

from typing import Any

Figures = dict[str, Any]


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: Any) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def rate(entry: Figures | None) -> str:
    if entry is None:
        return ""
    if entry["rate"] is None:
        return f"failed {entry['failures']} of {entry['problems']}"
    return f"{entry['rate']:,.0f}" if entry["rate"] >= 100 else f"{entry['rate']:.3g}"
