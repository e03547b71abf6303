"""`chebsolve solve`, on files as people save them."""

import io
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from judge import FIELDS
from optional import optional
from scipy import sparse
from scipy.io import loadmat, savemat

import chebsolve
from chebsolve._cli import main
from chebsolve._examples import gaussian
from chebsolve._files.readers import open_file

h5py = optional("h5py")

# The best line through (0, 0), (1, 1), (2, 4), (3, 9) is 3x - 1, with error 1.
A = np.array([[1.0, 0], [1, 1], [1, 2], [1, 3]])
F = np.array([0.0, 1, 4, 9])


def save_v73(path, variables):
    """Write as MATLAB does with -v7.3: HDF5 after a header, axes reversed."""

    def stored(x):
        if not np.iscomplexobj(x):
            return x
        return np.rec.fromarrays([x.real, x.imag], names="real,imag")

    def write(file, variables):
        for name, x in variables.items():
            if isinstance(x, dict):
                write(file.create_group(name), x)
            elif sparse.issparse(x):
                x, node = sparse.csc_array(x), file.create_group(name)
                node["data"], node.attrs["MATLAB_sparse"] = stored(x.data), np.uint64(x.shape[0])
                node["ir"], node["jc"] = x.indices.astype("u8"), x.indptr.astype("u8")
            elif isinstance(x, str):
                file[name] = np.array([list(map(ord, x))], "u2").T
            elif np.size(x) == 0:
                file[name] = np.zeros(2, "u8")
                file[name].attrs["MATLAB_empty"] = np.uint8(1)
            else:
                file[name] = stored(np.atleast_2d(x).T)
            kind = {str: "char", dict: "struct"}.get(type(x), "double")
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        write(file, variables)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v4": lambda path, variables: savemat(path, variables, format="4"),
    "v6": savemat,
    "v7": lambda path, variables: savemat(path, variables, do_compression=True),
    "v7.3": save_v73,
}


@pytest.fixture
def run(tmp_path, capsys):
    """Save a problem, solve it, and give the exit code, the output and the result file."""

    def run(form, variables, *flags, damage=None):
        path, output = tmp_path / ("p.npz" if form == "npz" else "p.mat"), tmp_path / "r.npz"
        output.unlink(missing_ok=True)
        SAVERS[form](path, variables)
        if damage:
            path.write_bytes(damage(path.read_bytes()))
        code = main(["solve", str(path), "-o", str(output), *flags])
        text = capsys.readouterr()
        if code == 2:
            assert text.err.count("\n") == 1
            assert not output.exists()
            return code, text.err, None
        with np.load(output) as saved:
            return code, text.out + text.err, dict(saved)

    return run


@pytest.mark.parametrize("form", SAVERS)
@pytest.mark.parametrize(
    "variables",
    [
        {"A": A, "f": F},
        {"A": A, "f": F[:, None], "weights": np.ones((1, 4)), "d": np.array([[9.0]])},
        {"a": A, "F": F[None], "note": "a line", "b": np.ones(7)},
        {"A": A.astype(np.int16), "f": F.astype(np.uint8)},
        {"A": A.astype(np.float32), "f": F.astype(np.float32)},
        {"A": A * 1j, "f": F * 1j, "B": np.ones((2, 1)), "g": 2, "C": 0},
        {"A": A, "f": F, "B": np.empty((0, 0)), "c": np.empty((0, 0))},
    ],
)
def test_forms_of_one_problem(run, form, variables):
    code, text, saved = run(form, variables)
    assert (code, saved["error"].shape) == (0, ())
    assert "1 OPTIMAL" in text
    np.testing.assert_allclose(saved["z"], [-1, 3], atol=1e-5)


@pytest.mark.parametrize("form", ["v4", "v7", "v7.3"])
def test_sparse_matrices(run, form):
    _, _, saved = run(form, {"A": sparse.csc_array(A * 1j), "f": sparse.csc_array(F[:, None] * 1j)})
    np.testing.assert_allclose(saved["z"], [-1, 3], atol=1e-5)


@pytest.mark.parametrize("form", ["npz", "v7", "v7.3"])
def test_problems_stacked_on_the_last_axis(run, form):
    pages = {"A": np.dstack([A, A, 2 * A]), "f": np.outer(F, [1, 2, 1]), "d": np.array([[9, 9, 0]])}
    for f in (pages["f"], pages["f"][:, None]):
        _, _, saved = run(form, pages | {"f": f}, "--batch-last")
        np.testing.assert_allclose(saved["z"], [[-1, 3], [-2, 6], [0, 0]], atol=1e-6)
    assert "pass --batch-last" in run(form, pages)[1]


def test_a_square_f_from_matlab_is_ambiguous(run):
    variables = {"A": A, "f": np.outer(F, [1, 2, 3, 4])}
    assert "either axis" in run("v7", variables)[1]
    np.testing.assert_allclose(run("v7", variables, "--batch-last")[2]["error"], [1, 2, 3, 4])
    np.testing.assert_allclose(run("v7", variables, "--batch-first")[2]["error"], 0, atol=1e-13)


@pytest.mark.parametrize("form", ["npz", "v7", "v7.3"])
@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"A": A, "y": F}, "There is no variable f. The file holds A (4x2), y ("),
        ({"A": A, "f": F, "F": -F}, "could each be f"),
        ({"A": A, "f": F, "D": 1}, "pass --ignore D"),
        ({"A": A.T, "f": F[:3]}, "f must have shape"),
        ({"A": A, "f": "text"}, "f must be a numeric array"),
        ({"A": A, "f": F, "B": A}, "B was given without c"),
        ({"A": A, "f": np.stack([F, F]), "d": np.ones((2, 1))}, "one value for each of the 2"),
    ],
)
def test_bad_contents(run, form, variables, words):
    code, text, _ = run(form, variables)
    assert code == 2
    assert words in text


def test_ignoring_and_capitals(run):
    assert run("v7", {"A": A, "f": F, "D": 0}, "--ignore", "D")[2]["error"] == pytest.approx(1)
    assert run("v7", {"A": A, "F": F, "D": 0})[2]["error"] == pytest.approx(9)
    assert "use --rtol" in run("v7", {"A": A, "f": F, "rtol": 0.1})[1]


@pytest.mark.parametrize("form", SAVERS)
@pytest.mark.parametrize("cut", [1, 9, 40, 200])
def test_truncated_files(run, form, cut):
    variables = {"A": A, "f": F, "d": np.ones(2), "extra": np.arange(3.0)}
    code, text, _ = run(form, variables, damage=lambda x: x[: max(len(x) - cut, 3)])
    assert code == 2
    assert "truncated" in text


@pytest.mark.parametrize("content", [b"", b"1, 2\n3, 4\n", b"\x93NUMPY\x01\x00", b"\x80\x04K\x01."])
def test_other_kinds_of_file(run, content):
    assert "expected a .npz" in run("npz", {}, damage=lambda _: content)[1]


@pytest.mark.parametrize("member", ["data", "ir", "jc"])
@pytest.mark.parametrize("is_virtual", [False, True])
def test_a_sparse_matrix_reads_no_other_file(tmp_path, member, is_virtual):
    path, other = tmp_path / "own.mat", tmp_path / "other.mat"
    for each in (path, other):
        save_v73(each, {"A": sparse.csc_array(A)})
    with h5py.File(path, "r+") as file:
        name, old = f"A/{member}", file["A"][member][()]
        del file[name]
        if is_virtual:
            layout = h5py.VirtualLayout(old.shape, old.dtype)
            layout[:] = h5py.VirtualSource(str(other), name, old.shape)
            file.create_virtual_dataset(name, layout)
        else:
            file[name] = h5py.ExternalLink(str(other), name)
    with open_file(path) as contents, pytest.raises(ValueError, match="links to other data"):
        contents.load(["A"])


def archive_of(*names):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name in names:
            archive.writestr(name, "<x/>")
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "kind", "remedy"),
    [
        (archive_of("[Content_Types].xml", "xl/workbook.xml"), "an Excel workbook", "read_excel"),
        (archive_of("mimetype", "content.xml"), "an OpenDocument workbook", "read_excel"),
        (b"\xef\xbb\xbf1;0;0\r\n1;1;1\r\n", "CSV text", "delimiter=';'"),
        ("1\t0\t0\n".encode("utf-16"), "CSV text", "numpy.savez"),
        (b"# Created by Octave 7.3.0\n# name: A\n", "Octave's text format", "'-v7')"),
        (b"   1.0000000e+00   2.0000000e+00\n", "plain text", "loadtxt"),
    ],
)
@pytest.mark.parametrize("form", ["npz", "v7"])
def test_another_kind_is_named_with_the_way_to_save_it(run, form, content, kind, remedy):
    code, text, _ = run(form, {}, damage=lambda _: content)
    assert (code, kind in text, remedy in text) == (2, True, True)


def test_the_version_bytes_count_and_not_the_header_s_text(run):
    saved = run("v7.3", {"A": A, "f": F}, damage=lambda x: x.replace(b"MATLAB 7.3", b"MATLAB 7.0"))
    assert saved[2]["error"] == pytest.approx(1)


@pytest.mark.parametrize("form", ["v7", "v7.3"])
def test_a_struct(run, form):
    problem = {"A": sparse.csc_array(A), "f": F, "note": "a line"}
    _, text, saved = run(form, {"problem": problem, "other": np.ones(2)})
    assert "read problem.A, problem.f" in text
    np.testing.assert_allclose(saved["z"], [-1, 3], atol=1e-6)
    rivals = {"one": {"A": A, "f": F}, "two": {"A": A, "f": 2 * F, "y": 3 * F}}
    assert "--var A=one.A" in run(form, rivals)[1]
    assert run(form, rivals, "--var", "A=two.A")[2]["error"] == pytest.approx(2)
    assert run(form, rivals, "--var", "A=one.A", "--var", "f=two.y")[2]["error"] == pytest.approx(3)
    assert run(form, rivals, "--var", "A=two.A", "--var", "f=y")[2]["error"] == pytest.approx(3)
    assert "could mean one.A or two.A" in run(form, rivals, "--var", "A=A")[1]


@pytest.mark.parametrize("form", ["npz", "v7", "v7.3"])
def test_variables_of_other_names(run, form):
    variables = {"A": A, "x": np.ones(7), "b": F}
    assert "pass --var f=b" in run(form, variables)[1]
    assert run(form, variables, "--var", "f=b")[2]["error"] == pytest.approx(1)
    assert "no variable y for --var f=y" in run(form, variables, "--var", "f=y")[1]
    renamed = {"X": A, "y": F, "limit": 0}
    assert "pass --var A=X" in run(form, renamed)[1]
    assert run(form, renamed, "--var", "A=X", "--var", "f=y", "--var", "d=limit")[2]["error"] == 9


@pytest.mark.parametrize("last", [False, True])
def test_a_mat_result_honours_the_layout_and_starts_the_next_solve(tmp_path, last):
    problem, answer = str(tmp_path / "p.mat"), str(tmp_path / "answer.mat")
    f = np.outer([1, 2, 3], F)
    savemat(problem, {"A": A, "f": f.T if last else f})
    flags = ["--batch-last"] * last
    assert main(["solve", problem, "-o", answer, *flags]) == 0
    saved, z = loadmat(answer), np.outer([1, 2, 3], [-1, 3])
    np.testing.assert_allclose(saved["z"], z.T if last else z, atol=1e-6)
    assert saved["error"].shape == ((1, 3) if last else (3, 1))
    assert saved["basis"].shape == ((3, 2, 3) if last else (3, 3, 2))
    np.testing.assert_allclose(chebsolve.load(answer).z, z, atol=1e-6)
    assert not chebsolve.solve(A, f, warm_start=chebsolve.load(answer)).iterations.any()
    assert (
        main(["solve", problem, "-o", str(tmp_path / "r.npz"), "--warm-start", answer, *flags]) == 0
    )


class Tripwire:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(run, tmp_path):
    pickled = np.array([Tripwire(tmp_path / "ran")])
    assert "of type object" in run("npz", {"A": A, "f": pickled})[1]
    assert run("npz", {"A": A, "f": F, "extra": pickled})[0] == 0
    assert not (tmp_path / "ran").exists()


def test_a_huge_array_is_refused_before_loading(run):
    def claim_more(content):
        header, archive = io.BytesIO(), io.BytesIO(content)
        description = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**4)}
        np.lib.format.write_array_header_1_0(header, description)
        with zipfile.ZipFile(archive, "a") as members:
            members.writestr("A.npy", header.getvalue())
        return archive.getvalue()

    assert "A is too large" in run("npz", {"f": F}, damage=claim_more)[1]
    for form in ("v7", "v7.3"):
        assert "A is too large" in run(form, {"A": sparse.csc_array((10**9, 10**4)), "f": F})[1]


@pytest.mark.parametrize("library", ["numpy", "jax"])
@pytest.mark.needs("tqdm")
def test_the_result_file_and_the_exit_code(run, library):
    f = np.stack([F, F * np.nan, F])
    code, text, saved = run("npz", {"A": A, "f": f}, "--backend", library, "--progress")
    assert code == 1
    for words in ("2 OPTIMAL", "1 INVALID_INPUT", "3/3"):
        assert words in text
    assert set(saved) == {*FIELDS, "success", "p", "m", "format_version"}
    assert saved["success"].tolist() == [True, False, True]
    np.testing.assert_allclose(saved["error"], [1, np.nan, 1], rtol=1e-12)


def test_options_reach_the_solver(run, rng):
    problem = {"A": gaussian(rng, 20, 3), "f": gaussian(rng, 20)}
    saved = run("npz", problem, "--real", "--p", "8", "--workers", "1")[2]
    assert saved["lower_bound"] == chebsolve.solve(**problem, real=True, p=8).lower_bound
    assert run("npz", problem, "--max-iter", "2")[0] == 1
    assert "rtol must be" in run("npz", problem, "--rtol", "5")[1]


def test_format_version_1_still_opens(run):
    path = Path(__file__).parent / "data" / "result_v1.npz"
    earlier = chebsolve.load(path)
    np.testing.assert_allclose(earlier.z, [-1, 3])
    assert len(earlier.pairings()) == 3
    assert run("npz", {"A": A, "f": F}, "--warm-start", str(path))[2]["iterations"] == 0


def test_the_input_and_an_old_result_are_never_damaged(tmp_path, monkeypatch, capsys):
    problem, link, old = (tmp_path / name for name in ("p.npz", "link.npz", "r.npz"))
    np.savez(problem, A=A, f=F)
    os.link(problem, link)
    before = problem.read_bytes()
    for output in (problem, link, tmp_path / "missing" / "r.npz", tmp_path / "r.csv"):
        assert main(["solve", str(problem), "-o", str(output)]) == 2
    assert problem.read_bytes() == before

    def interrupted(stream, **arrays):
        stream.write(b"half")
        raise KeyboardInterrupt

    old.write_bytes(b"earlier")
    monkeypatch.setattr(np, "savez", interrupted)
    assert main(["solve", str(problem), "-o", str(old)]) == 130
    assert old.read_bytes() == b"earlier"
    assert set(tmp_path.iterdir()) == {problem, link, old}


@pytest.mark.parametrize("workers", ["1", "2"])
@pytest.mark.needs("tqdm")
def test_ctrl_c_stops_a_long_run(tmp_path, rng, workers):
    """Left alone this takes many minutes, so the timeout only guards against a hang."""
    np.savez(tmp_path / "p.npz", A=gaussian(rng, 2000, 200), f=gaussian(rng, 256, 2000))
    flags = ["solve", "p.npz", "-o", "r.npz", "--progress", "--workers", workers]
    # Windows cannot send Ctrl-C to one process, so the command raises it when its input closes.
    script = """
import runpy, signal, sys, threading
threading.Thread(target=lambda: (sys.stdin.read(), signal.raise_signal(signal.SIGINT))).start()
runpy.run_module("chebsolve", run_name="__main__")
"""
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, *flags], cwd=tmp_path, **pipes) as process:
        try:
            process.stderr.read(1)  # the progress bar has appeared
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(2)
            process.stdin.close()
            assert process.wait(20) == 130
        finally:
            process.kill()
    assert [x.name for x in tmp_path.iterdir()] == ["p.npz"]


def test_progress_counts_every_problem(capsys, rng, monkeypatch):
    f = rng.normal(size=(100, 4))
    chebsolve.solve(A, f, progress=True, workers=2)
    assert "100/100" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="'progress' extra"):
        chebsolve.solve(A, f, progress=True)


@pytest.mark.parametrize("form", SAVERS)
def test_constraints_are_read_by_their_names(run, form):
    """With a slope of at most 2, the best line is 2x + 1; the norm then limits its height."""
    limits = {"linear_A": np.array([0.0, 1]), "linear_ub": 2.0, "linear2_lb": np.array([-5.0, 0])}
    code, _, result = run(form, {"A": A, "f": F} | limits)
    assert code == 0
    np.testing.assert_allclose(result["z"], [1, 2], atol=1e-6)
    norms = {"norm_A": np.array([[1.0, 0]]), "norm_ub": np.array([0.25, 0.5, 3])}
    code, _, result = run(form, {"A": A, "f": F} | limits | norms)
    np.testing.assert_allclose(result["error"], [2.75, 2.5, 2], rtol=1e-6)
    assert result["dual"].shape == (3, 4 + 2 + 1 + 2 + 1)


def test_faults_of_a_file_s_constraints_are_named(run):
    assert (
        "linear_A was given without linear_lb or" in run("npz", {"A": A, "f": F, "linear_A": A})[1]
    )
    assert "ub is negative" in run("npz", {"A": A, "f": F, "norm_ub": -1.0})[1]
    assert "--var linear_lb=lb" in run("v7", {"A": A, "f": F, "lb": 0.0})[1]
    held = run("v7", {"A": A, "f": F, "lb": 0.0}, "--var", "linear_lb=lb")[2]["z"]
    assert 0 <= held.min() < 1e-6


@pytest.mark.parametrize("in_struct", [False, True])
@pytest.mark.parametrize(("matlab_class", "dtype"), [(6, "d"), (7, "f"), (6, "D"), (7, "F")])
def test_a_variable_has_its_matlab_class_however_it_is_stored(
    tmp_path, in_struct, matlab_class, dtype
):
    """MATLAB stores whole numbers in the smallest type that holds them."""
    is_complex, path = dtype.isupper(), tmp_path / "small.mat"
    x = np.array([[1, 2 + 3j]], "F") if is_complex else np.array([[1, 2]], np.uint8)
    savemat(path, {"s": {"x": x}} if in_struct else {"x": x})
    tag, stored_class = b"\x06\0\0\0\x08\0\0\0", 7 if is_complex else 9  # of the array's flags
    assert path.read_bytes().count(tag + bytes([stored_class])) == 1
    path.write_bytes(
        path.read_bytes().replace(tag + bytes([stored_class]), tag + bytes([matlab_class]))
    )
    with open_file(path) as contents:
        (found,) = contents.with_struct_fields().load(["s.x" if in_struct else "x"])
    assert (found.dtype, found.tolist()) == (dtype, x.tolist())
