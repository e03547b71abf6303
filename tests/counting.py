"""An array library that counts: NumPy underneath, with every operation and host read logged."""

import sys
from collections import Counter
from types import ModuleType

import array_api_compat.numpy as host
import numpy as np

_VIEWS = {"reshape", "broadcast_to", "permute_dims", "real", "imag", "__getitem__", "astype"}
# On a GPU these wait for the device, as their result's shape or path depends on values.
_WAITING = {"nonzero", "clip", "unique_values", "unique_all", "repeat"}


class Log:
    def __init__(self):
        self.reset()

    def reset(self):
        self.names, self.kernels, self.bytes, self.reads = set(), Counter(), 0, []


log = Log()


def _arrays_in(x):
    if isinstance(x, list | tuple):
        return [array for item in x for array in _arrays_in(item)]
    return [x.data] if isinstance(x, Counted) else []


def _unwrap(x):
    if isinstance(x, list | tuple):
        return type(x)(map(_unwrap, x))
    return x.data if isinstance(x, Counted) else x


def _wrap(x):
    if isinstance(x, tuple):
        return tuple(map(_wrap, x))
    return Counted(np.asarray(x)) if isinstance(x, np.ndarray | np.generic) else x


def _counted(name, function):
    def call(*arguments, **options):
        log.names.add(name)
        result = _wrap(function(*_unwrap(arguments), **options))
        inputs, outputs = _arrays_in(arguments), _arrays_in(result)
        indices = inputs[1:] if name in ("__getitem__", "__setitem__") else []
        if name in _WAITING or (name == "__getitem__" and any(x.dtype == bool for x in indices)):
            log.reads.append(1)
        if outputs and not (name in _VIEWS and np.may_share_memory(inputs[0], outputs[0])):
            log.kernels[name] += 1
            # A gather reads only what it returns.
            read = outputs + inputs[1:] if name in ("take", "__getitem__") else inputs
            log.bytes += sum(x.nbytes for x in read + outputs)
        return result

    return call


class Counted:
    __array_ufunc__ = None
    device = "cpu"

    def __init__(self, data):
        self.data, self.shape, self.ndim, self.dtype = data, data.shape, data.ndim, data.dtype

    def __array_namespace__(self, api_version=None):
        return namespace

    @property
    def mT(self):
        return Counted(self.data.mT)


def _reading(convert):
    def read(self, *arguments, **options):
        log.reads.append(self.data.size)
        return convert(self.data)

    return read


for _name, _convert in {"bool": bool, "int": int, "float": float, "index": int}.items():
    setattr(Counted, f"__{_name}__", _reading(_convert))
Counted.__array__ = _reading(np.asarray)
_ARITHMETIC = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]
_ARITHMETIC += ["lshift"]
_OTHERS = ["eq", "ne", "lt", "le", "gt", "ge", "neg", "invert", "getitem", "setitem"]
for _name in [side + x for x in _ARITHMETIC for side in ("", "r", "i")] + _OTHERS:
    setattr(Counted, f"__{_name}__", _counted(f"__{_name}__", getattr(np.ndarray, f"__{_name}__")))


class _Namespace(ModuleType):
    def __init__(self, source, prefix=""):
        super().__init__(__name__ + ".namespace")
        self._source, self._prefix = source, prefix

    def __getattr__(self, name):
        found = getattr(self._source, name)
        if name == "linalg":
            return _Namespace(found, "linalg.")
        if callable(found) and not isinstance(found, type):
            return _counted(self._prefix + name, found)
        log.names.add(self._prefix + name)
        return found


namespace = sys.modules[__name__ + ".namespace"] = _Namespace(host)


def counted(problem):
    return {k: Counted(x) if isinstance(x, np.ndarray) else x for k, x in problem.items()}


def count_pivots(set_attribute):
    """Patch the solver to list (kernels, bytes, host reads) for each pivot."""
    from chebsolve._solver.simplex import rounds
    from chebsolve._solver.simplex.step import pivot

    costs = []

    def totals():
        return np.array([log.kernels.total(), log.bytes, len(log.reads)])

    def logged_pivot(*arguments):
        before = totals()
        walk = pivot(*arguments)
        costs.append(totals() - before)
        return walk

    set_attribute(rounds, "pivot", logged_pivot)
    log.reset()
    return costs
