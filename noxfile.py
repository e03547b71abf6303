"""The project's tasks. `nox` alone runs the quick tests."""

import sys
import tomllib
from pathlib import Path
from typing import Any

import nox

nox.options.sessions = ["tests"]
nox.options.reuse_existing_virtualenvs = True
nox.options.default_venv_backend = "uv|venv"
nox.options.error_on_missing_interpreters = True

EXTRAS = ["jax", "dask", "plot", "progress", "matlab", "fast"]
TESTING = ["-e", f".[{','.join(EXTRAS)}]", "pytest", "pytest-xdist"]
TESTING += ["clarabel", "array-api-strict", "distributed", "zarr", "pandas"]
PEERS = ["scipy", "qoco", "ecos", "clarabel", "moreau", "cvxopt", "highspy"]
ONE_BLAS_THREAD = dict.fromkeys(
    ["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
NO_GPU = {**ONE_BLAS_THREAD, "JAX_PLATFORMS": "cpu"}

# The simulated runtime and the A100 compile reach into these libraries, so they are pinned.
SIMULATED_CUPY = "cupy-cuda13x==14.2.0"
XLA_GPU = ["jax==0.10.2", "jax-cuda12-plugin==0.10.2", "jax-cuda12-pjrt==0.10.2"]
XLA_GPU += ["nvidia-cuda-nvcc-cu12==12.9.86"]
TORCH = "torch==2.13.0"
ONLY_CONDA_FORGE = ["--override-channels", "--channel", "conda-forge"]

# These try the mathematics at length, through calls that the other tests make too.
NUMERICAL = ["hard_problems", "false_proofs", "true_claims", "rough_designs", "fir", "everyday"]
TOUCHING_DEPENDENCIES = [f"--ignore=tests/test_{name}.py" for name in NUMERICAL]
# This one compiles for two minutes. The case before it makes the same calls of JAX.
TOUCHING_DEPENDENCIES += ["-k", "not (forward_and_reverse_mode and interior)"]


def _pytest(session: nox.Session, *arguments: str) -> None:
    # Neighbouring tests share compiled programs, and this keeps them in one process.
    spread = ["-n", "auto", "--dist", "worksteal"]
    session.run("pytest", "--require-extras", *spread, *arguments, *session.posargs, env=NO_GPU)


def _project() -> dict[str, Any]:
    return tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]


def _oldest_allowed() -> list[str]:
    """The dependencies of pyproject.toml and of the tested extras, each at its lower limit."""
    project = _project()
    extras = [x for name in EXTRAS for x in project["optional-dependencies"][name]]
    return [x.replace(">=", "==") for x in [*project["dependencies"], *extras]]


@nox.session
def tests(session: nox.Session) -> None:
    """Run the quick tests on NumPy, JAX and array-api-strict."""
    session.install(*TESTING)
    _pytest(session)


@nox.session(python=False)
def extended(session: nox.Session) -> None:
    """Run, on every back end, the tests that are too large, wide or long to compile for CI."""
    for name in ("tests", "torch", "cupy", "a100"):
        session.notify(name, ["--slow", *session.posargs])


@nox.session
def oldest(session: nox.Session) -> None:
    """Test with the oldest dependencies that pyproject.toml allows."""
    # A later pyparsing warns of what that matplotlib calls, and warnings fail the tests.
    session.install(*TESTING, *_oldest_allowed(), "pyparsing<3.3")
    _pytest(session, *TOUCHING_DEPENDENCIES)


@nox.session(python="3.13")
def newest(session: nox.Session) -> None:
    """Test on Python 3.13, which gets the newest NumPy and JAX."""
    session.install(*TESTING)
    _pytest(
        session, *TOUCHING_DEPENDENCIES, "--also", "test_each_shard_is_solved_where_it_is[Auto]"
    )


@nox.session
def torch(session: nox.Session) -> None:
    """Run the back-end and autograd tests on PyTorch's CPU tensors."""
    session.install(*TESTING, TORCH)
    _pytest(session, "--backend", "torch", "-o", "norecursedirs=gpu")


@nox.session(python="3.11", venv_backend="micromamba|mamba|conda", venv_params=ONLY_CONDA_FORGE)
def oldest_torch(session: nox.Session) -> None:
    """The same on the oldest PyTorch that pyproject.toml allows. conda-forge has its CPU build."""
    (oldest,) = _project()["optional-dependencies"]["torch"]
    session.conda_install(*ONLY_CONDA_FORGE, f"py{oldest.replace('>=', '=')}=cpu_mkl*")
    session.install(*TESTING)
    _pytest(session, "--backend", "torch", "-o", "norecursedirs=gpu")


@nox.session
def cupy(session: nox.Session) -> None:
    """Run the real CuPy on a simulated CUDA runtime. Needs g++, and no GPU."""
    session.install(*TESTING, SIMULATED_CUPY)
    files = ["-o", "norecursedirs=pytorch", "--ignore", "tests/gpu/test_a100.py"]
    _pytest(session, "-p", "simulated_cuda", "--backend", "cupy", *files)
    session.run("python", "benchmarks/gpu_counts.py", "launches", env=NO_GPU)


@nox.session
def a100(session: nox.Session) -> None:
    """Compile for an A100 with XLA, and count the first pass's operations. Needs no GPU."""
    session.install("-e", ".", "pytest", "pytest-xdist", "scipy", "clarabel", *XLA_GPU)
    _pytest(session, "--backend", "jax", "tests/gpu/test_a100.py")
    session.run("python", "benchmarks/gpu_counts.py", "a100", env=NO_GPU)
    session.run("python", "benchmarks/operations.py", env=NO_GPU)


@nox.session(python=False)
def gpu(session: nox.Session) -> None:
    """Test and time on a real GPU, with the libraries of the Python that runs nox."""
    session.run(sys.executable, "benchmarks/on_gpu.py", *session.posargs)


@nox.session
def rehearsal(session: nox.Session) -> None:
    """Rehearse the GPU command on the CPU, with only what a stock GPU image has."""
    session.install("numpy", "scipy", "pytest", "array-api-compat", "jax", TORCH, SIMULATED_CUPY)
    arguments = session.posargs or ["--minutes", "2"]
    session.run("python", "benchmarks/on_gpu.py", "--rehearse", *arguments)


@nox.session
def lint(session: nox.Session) -> None:
    """Run ruff on all code, and check the source's types and layers."""
    session.install("-e", ".[jax,dask,plot]", "ruff", "mypy", "import-linter", "nox")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("mypy")
    session.run("lint-imports", "--no-cache")


@nox.session
def docs(session: nox.Session) -> None:
    """Run the manual's examples, and build it in build/docs. Warnings are errors."""
    session.install(*TESTING, TORCH, "sphinx", "myst-parser", "furo")
    session.run("python", "docs/run_examples.py", *session.posargs, env=ONE_BLAS_THREAD)
    session.run("sphinx-build", "-W", "-E", "-q", "docs", "build/docs")


@nox.session
def stress(session: nox.Session) -> None:
    """Solve and judge 20,000 generated problems, in each precision and by each method."""
    session.install("-e", ".[jax,fast]", "clarabel", "array-api-strict")
    session.run("python", "tests/stress.py", *session.posargs, env=ONE_BLAS_THREAD)


@nox.session
def stress_designs(session: nox.Session) -> None:
    """Judge generated specifications of each front end on dense grids."""
    session.install("-e", ".[fast]", "clarabel")
    session.run("python", "tests/stress_designs.py", *session.posargs, env=ONE_BLAS_THREAD)


@nox.session
def bench(session: nox.Session) -> None:
    """Measure the throughput beside the cone solvers; results go to build/bench."""
    session.install("-e", ".[jax,plot,fast]", *PEERS)
    session.run("python", "benchmarks/run.py", *session.posargs)


@nox.session
def bench_training(session: nox.Session) -> None:
    """Measure the cost of gradients, and a training step beside cvxpylayers."""
    session.install("-e", ".[jax]", TORCH, "cvxpylayers", "moreau")
    one_thread = NO_GPU | {"RAYON_NUM_THREADS": "1"}
    session.run("python", "benchmarks/training.py", *session.posargs, env=one_thread)


@nox.session(reuse_venv=False, venv_backend="venv")
def package(session: nox.Session) -> None:
    """Install from a wheel and from a git URL, with no extras, and run the demo elsewhere."""
    checkout, scratch = Path.cwd(), Path(session.create_tmp()).resolve()
    session.run("python", "-m", "pip", "wheel", "--no-deps", "-q", "-w", str(scratch), ".")
    session.chdir(scratch)
    for source in (str(max(scratch.glob("*.whl"))), f"git+{checkout.as_uri()}"):
        session.install(source)
        session.run("chebsolve", "demo")
        session.run("python", "-m", "pip", "uninstall", "-qy", "chebsolve")
