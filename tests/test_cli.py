import re
import subprocess
import sys

import pytest

from chebsolve._cli import main


@pytest.mark.parametrize("library", ["numpy", "jax"])
def test_demo_prints_the_tables_and_a_throughput(capsys, library):
    assert main(["demo", "--backend", library]) == 0
    text = capsys.readouterr().out
    assert re.search(r" 5 +0\.848662 +0\.848662 +0\.977278 +0\.977278", text)
    assert re.search(r"1024 OPTIMAL, [\d,]+ problems a second, worst gap \d\.\de-(08|09|1\d)", text)


def test_bench_takes_a_shape_and_a_precision(capsys):
    flags = "--batch 20 -m 30 -n 3 --precision single --own --workers 1 --repeats 1"
    assert main(["bench", *flags.split()]) == 0
    text = capsys.readouterr().out
    assert "20 problems of 30 x 3, complex64, numpy" in text
    assert "20 OPTIMAL" in text


def test_a_missing_back_end_names_the_extra(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert main(["demo", "--backend", "cupy"]) == 2
    assert "'cupy' extra" in capsys.readouterr().err


def test_no_optional_library_is_imported():
    script = """
import runpy, sys
sys.argv = ["chebsolve", "demo"]
try:
    runpy.run_module("chebsolve", run_name="__main__")
except SystemExit as exit:
    assert exit.code == 0
extras = {"jax", "cupy", "torch", "dask", "scipy", "matplotlib", "tqdm", "h5py"}
assert not extras & set(sys.modules), extras & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
