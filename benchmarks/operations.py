"""Count the operations of the first pass by file, as JAX traces it for a CPU.

They are what XLA compiles, and much the same are NumPy's calls and CuPy's launches. The run fails
if a call's total has grown by a tenth over `operations.json`; `--record` writes that file anew.
The counts depend on JAX's version, so `nox -s a100` runs this with the one that it pins.
"""

import argparse
import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params
from report import header, row
from workloads import random_batch

import chebsolve

_RECORD = Path(__file__).with_suffix(".json")
_PACKAGE = Path(chebsolve.__file__).parent
_HELPERS = ("_core/", "_drivers/portable.py", "_drivers/jax/namespace.py")  # count for their caller
_ALLOWED_GROWTH = 1.1
_CALLS = {
    "simplex": {"method": "simplex"},
    "simplex, discs": {"method": "simplex", "d": 0.05},
    "interior": {"method": "interior"},
    "interior, discs": {"method": "interior", "d": 0.05},
}


def _file_of(equation: Any, otherwise: str) -> str:
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if (path := Path(frame.file_name)).is_relative_to(_PACKAGE):
            name = path.relative_to(_PACKAGE).as_posix()
            if not name.startswith(_HELPERS):
                return name
    return otherwise


def _counted(jaxpr: Any, caller: str | None = None) -> Counter[str]:
    """JAX traces its own functions only once, so their operations count for each `caller`."""
    counts: Counter[str] = Counter()
    for equation in jaxpr.eqns:
        name, inner = caller or _file_of(equation, "JAX"), list(jaxprs_in_params(equation.params))
        is_of_jax = equation.primitive.name == "jit" and equation.params["name"] != "_batch_program"
        counts[name] += not inner
        for each in inner:
            counts += _counted(each, name if is_of_jax else caller)
    return counts


def operations_by_file(options: dict[str, Any]) -> Counter[str]:
    def first_pass(problem: dict[str, Any]) -> Any:
        return chebsolve.solve(**problem, **options, rescue=False)

    return _counted(jax.make_jaxpr(first_pass)(random_batch(512, 128, 8)).jaxpr)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", action="store_true")
    jax.config.update("jax_enable_x64", True)
    counts = {call: operations_by_file(options) for call, options in _CALLS.items()}
    totals = {call: each.total() for call, each in counts.items()}
    if parser.parse_args().record:
        _RECORD.write_text(json.dumps(totals, indent=1) + "\n", "utf-8")
    header("file", *counts)
    for name, _ in sum(counts.values(), Counter()).most_common():
        row(name, *(f"{each[name]:,}" for each in counts.values()))
    row("in all", *(f"{total:,}" for total in totals.values()))
    recorded = json.loads(_RECORD.read_text("utf-8"))
    grown = [call for call in totals if totals[call] >= _ALLOWED_GROWTH * recorded[call]]
    for call in grown:
        print(f"{call} has grown from {recorded[call]:,} operations to {totals[call]:,}.")
    return int(bool(grown))


if __name__ == "__main__":
    sys.exit(main())
