"""Import a package that only some tests need, so that its absence skips those tests alone.

conftest.py turns the error for a missing one into a skip, unless `--require-extras` is given.
"""

from importlib import import_module

PACKAGES = {
    "array_api_strict", "clarabel", "cloudpickle", "dask", "distributed", "h5py", "jax", "joblib",
    "matplotlib", "pandas", "threadpoolctl", "tqdm", "zarr",
}  # fmt: skip


class _Missing:
    def __init__(self, package):
        self._package = package

    def __call__(self, *_, **__):
        raise ModuleNotFoundError(f"No module named {self._package!r}", name=self._package)

    def __getattr__(self, name):
        if name.startswith(("_", "pytest")):  # pytest asks these of every name in a test file
            raise AttributeError(name)
        self()


def optional(module, name=None):
    """Return the module, or that name from it; or a stand-in that raises when it is used."""
    try:
        found = import_module(module)
    except ModuleNotFoundError as error:
        if (package := missing_package(error)) is None:
            raise
        return _Missing(package)
    return found if name is None else getattr(found, name)


def missing_package(error):
    """Return the optional package whose absence caused this error, or None."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and (error.name or "").split(".")[0] in PACKAGES:
            return error.name.split(".")[0]
        error = error.__cause__
    return None
