"""The project's tasks. `nox` alone runs the tests."""

import os
from pathlib import Path

import nox

nox.options.sessions = ["tests"]
nox.options.reuse_existing_virtualenvs = True
nox.options.default_venv_backend = "venv"

TESTING = ["-e", ".[jax,dask,plot,progress,matlab]", "pytest", "pytest-xdist"]
TESTING += ["clarabel", "array-api-strict", "distributed", "zarr"]
PEERS = ["scipy", "qoco", "ecos", "clarabel", "moreau", "pm-remez"]
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
# Set CHEBSOLVE_CUPY to cupy-cuda13x, say, for another CUDA.
CUPY = os.environ.get("CHEBSOLVE_CUPY", "cupy-cuda12x")


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests on NumPy, JAX and array-api-strict."""
    # CuPy imports without a GPU, which lets the tests check its namespace. macOS has no wheel.
    session.install(*TESTING, f"{CUPY}; sys_platform != 'darwin'")
    session.run("pytest", "-n", "auto", *session.posargs, env=ONE_BLAS_THREAD)


@nox.session
def lint(session: nox.Session) -> None:
    """Run ruff on all code, and mypy on the source."""
    session.install("-e", ".[jax,dask,plot]", "ruff", "mypy", "nox")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("mypy")


@nox.session
def docs(session: nox.Session) -> None:
    """Run the manual's examples, and build it in build/docs. Warnings are errors."""
    session.install(
        "-e", ".[jax,dask,plot]", "distributed", "zarr", "sphinx", "myst-parser", "furo"
    )
    session.run("python", "docs/run_examples.py", *session.posargs, env=ONE_BLAS_THREAD)
    session.run("sphinx-build", "-W", "-E", "-q", "docs", "build/docs")


@nox.session
def stress(session: nox.Session) -> None:
    """Solve and check 20,000 generated problems."""
    session.install("-e", ".", "scipy", "clarabel")
    session.run("python", "tests/stress.py", *session.posargs, env=ONE_BLAS_THREAD)


@nox.session
def torch(session: nox.Session) -> None:
    """Run the back-end tests on PyTorch's CPU tensors."""
    session.install(*TESTING, "torch==2.13.0")
    session.run("pytest", "--backend", "torch", *session.posargs)


@nox.session
def gpu(session: nox.Session) -> None:
    """Test and benchmark on CuPy. Fails, saying why, where there is no GPU."""
    session.install(*TESTING, *PEERS, CUPY)
    session.run("pytest", "--backend", "cupy")
    session.run("python", "benchmarks/run.py", "--backends", "numpy", "cupy", *session.posargs)


@nox.session
def bench(session: nox.Session) -> None:
    """Measure the throughput beside the cone solvers; results go to build/bench."""
    session.install("-e", ".[jax,plot]", *PEERS)
    session.run("python", "benchmarks/run.py", *session.posargs)


@nox.session(reuse_venv=False)
def package(session: nox.Session) -> None:
    """Install from a wheel and from a git URL, with no extras, and run the demo elsewhere."""
    checkout, scratch = Path.cwd(), Path(session.create_tmp()).resolve()
    session.run("python", "-m", "pip", "wheel", "--no-deps", "-q", "-w", str(scratch), ".")
    session.chdir(scratch)
    for source in (str(max(scratch.glob("*.whl"))), f"git+{checkout.as_uri()}"):
        session.install(source)
        session.run("chebsolve", "demo")
        session.run("python", "-m", "pip", "uninstall", "-qy", "chebsolve")
