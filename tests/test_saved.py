"""The saved form of results and designs. tests/test_results.py opens the oldest pickles."""

import copy
import functools
import pickle
import pickletools
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import chebsolve

DATA, LINE = Path(__file__).parent / "data", np.arange(8) / 2


def opened(name):
    return pickle.loads((DATA / name).read_bytes())


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize("name", ["designs_f08d098.pickle", "designs_form_1.pickle"])
def test_each_format_opens_whole(name, again):
    """Each file was written by the commit that began its format."""
    saved, x = opened(name), np.linspace(0, 1, 4001)
    saved = pickle.loads(pickle.dumps(saved)) if again else saved
    assert saved["result"][1].error == pytest.approx(2 * saved["result"][0].error)
    assert saved["result"][1].success
    one = saved["bank"][1]
    assert one.peak_gain == pytest.approx(abs(np.fft.fft(one.taps, 2**14)).max(), rel=1e-4)
    assert one.max_gain_between == np.inf
    assert saved["array"][1].response([10, 60]) == pytest.approx([1, 0])
    for kind in ("rounded", "points", "table"):
        assert abs(saved[kind](x) - np.exp(x)).max() == pytest.approx(saved[kind].error, rel=1e-2)
        assert "double f(double x)" in saved[kind].to_c("f")
    assert not (saved["rounded"].monomial() * 2**12 % 1).any()
    assert abs(saved["relative"](x[1:]) / np.sin(x[1:]) - 1).max() < 1.001 * saved["relative"].error


def test_a_pickle_names_nothing_of_ours_but_its_loader():
    pickled = pickle.dumps(opened("designs_f08d098.pickle"))
    words = {x for _, x, _ in pickletools.genops(pickled) if isinstance(x, str)}
    assert {x for x in words if "chebsolve" in x} == {"chebsolve"}


def test_a_later_version_is_refused():
    restore, (saved,) = chebsolve.solve([[1], [1]], [0, 1]).__reduce__()
    with pytest.raises(pickle.UnpicklingError, match="upgrade chebsolve"):
        restore(saved | {"version": 99})


def run(folder, script):
    start = "import pickle, numpy as np, chebsolve\n"
    command = [sys.executable, "-c", start + script]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("definition", "later", "told"),
    [
        ("def gain(t): return 2 + 0 * t", "def gain(t): return 3 + 0 * t", ""),
        ("from mine import gain", "pass", ""),
        ("from mine import gain", "open('mine.py', 'w').write('gain = abs')", "has changed"),
        ("from mine import gain", "open('mine.py', 'w').close()", "cannot be found"),
    ],
)
def test_another_script_gets_the_saved_pattern_or_an_error(tmp_path, definition, later, told):
    (tmp_path / "mine.py").write_text("def gain(t): return 2 + 0 * t")
    design = "chebsolve.design_array(np.arange(8) / 2, 0, beamwidth=40, pattern=gain)"
    assert not run(tmp_path, f"{definition}\npickle.dump({design}, open('d', 'wb'))").stderr
    reader = "d = pickle.load(open('d', 'rb'))\nprint(d.success, end=' ')\n"
    reader += "print(abs(d.response([0])[0]).round(6))"
    found = run(tmp_path, f"{later}\n{reader}")
    assert found.stdout.strip() == ("True" if told else "True 1.0")
    assert told in found.stderr


def _cosine(angle, xp, lock=None):
    return xp.cos(xp.radians(angle)) + 1


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_functions_that_plain_pickle_refuses(copied):
    def designed(**more):
        pattern = functools.partial(_cosine, xp=np, **more)
        return chebsolve.design_array(LINE, 0, beamwidth=40, pattern=pattern)

    assert copied(designed()).response([0, 30]) == pytest.approx(designed().response([0, 30]))
    without_pattern = copied(designed(lock=threading.Lock()))
    assert without_pattern.weights == pytest.approx(designed().weights)
    with pytest.raises(RuntimeError, match="could not be pickled"):
        without_pattern.response([0])
