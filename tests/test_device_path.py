"""What a GPU needs of the eager driver, as far as it can be shown without one."""

import re
from pathlib import Path

import numpy as np
import pytest
from counting import Counted, count_pivots, counted, log
from workloads import workload

import chebsolve


@pytest.mark.parametrize("name", ["small", "medium", "own", "fir", "discs"])
def test_host_reads_are_rare_and_tiny(name, monkeypatch):
    costs = count_pivots(monkeypatch.setattr)
    result = chebsolve.solve(**counted(workload(name, 24)), method="simplex")
    assert result.success.data.all()
    _, _, reads = np.max(costs, axis=0)
    assert reads == 0
    # A call also reads a fixed few times: for its loops, to skip rare set-up, and to warn.
    assert len(log.reads) - 20 <= len(costs) / 16
    assert set(log.reads) == {1}


def test_the_counter_sees_host_reads():
    log.reset()
    x = Counted(np.arange(5.0))
    bool(x[0]), np.asarray(x), x[x > 1]
    assert log.reads == [1, 5, 1]


def test_no_function_is_called_that_loops_over_the_batch_or_waits_for_the_device():
    source = "".join(x.read_text("utf-8") for x in Path(chebsolve.__file__).parent.rglob("*.py"))
    names = set(re.findall(r"\bxp\.((?:linalg\.)?\w+)", source))
    problem = counted(workload("discs", 4))
    log.reset()
    chebsolve.solve(**problem, p=64, real=True)
    chebsolve.solve(**problem, warm_start=chebsolve.solve(**problem, method="interior"))
    assert {"linalg.eigh", "linalg.inv", "vecdot"} <= log.names
    slow_on_cupy = {"linalg.qr", "linalg.svd", "linalg.lstsq", "clip", "sign", "nonzero"}
    assert not (names | log.names) & slow_on_cupy
