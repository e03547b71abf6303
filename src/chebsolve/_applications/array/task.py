"""An array's specification as a problem, on listed directions or on a whole region."""

import math
from typing import Any

import numpy as np

from ..._call.coerce import as_array
from ..._call.inputs import broadcast_shapes
from ..._call.limits import MAX_UNKNOWNS, check_matrix_fits
from ..._constraints import NormConstraint
from ..._core.arrays import Array, at_least
from ..._libraries import constant_on_host, has_dtype, is_computed, to_host
from ..._result import Result
from ..._solve import solve_quietly
from ..limits import Discs, GivenConstraints, Limits
from ..refinement import Peak, Refined, refine
from ..space import Space
from .elements import Elements, unit_vectors
from .region import Region
from .sampling import ArraySampling

_RTOL = 2e-4  # off a line: a closer solve costs twice the steps, and only adds rounds


def _weight_bounds(space: Space, n: int, max_weight: Any, failed: Any) -> Array | None:
    bound = None if max_weight is None else space.put_real(max_weight, "max_weight")
    if bound is not None and bound.shape[-1:] not in ((), (1,), (n,)):
        raise ValueError(f"max_weight must be a scalar or have shape (..., {n}), not {bound.shape}")
    if failed is None:
        return bound
    mask = as_array("failed", failed)
    if not has_dtype(mask, "bool") or mask.shape[-1:] != (n,):
        raise ValueError(
            f"failed must be a boolean mask of shape (..., {n}), True for a failed element, "
            f"but has shape {tuple(mask.shape)} and dtype {mask.dtype}"
        )
    return space.xp.where(space.put(mask) > 0, 0.0, space.put(math.inf) if bound is None else bound)


def _listed(elements: Elements, looks: Array, sidelobes: Array, beamwidth: Any) -> dict[str, Any]:
    space, weights = elements.space, elements.importance(sidelobes)
    rows, n = math.prod(sidelobes.shape) // elements.list_axes, elements.positions.shape[-2]
    what = f"{rows:,} sidelobes for {n:,} elements"
    check_matrix_fits(
        rows, n / (1 if sidelobes.ndim == elements.list_axes else 4), what, "list fewer"
    )
    if beamwidth is not None:
        towards, samples = (unit_vectors(space.xp, x, elements.line) for x in (looks, sidelobes))
        nearness = (towards @ samples.mT)[..., 0, :]
        outside = space.put(nearness <= math.cos(math.radians(beamwidth / 2)) + 8 * space.eps)
        weights = outside if weights is None else outside * weights
    A = elements.steering(sidelobes)
    return {"A": A, "f": space.put(np.zeros(A.shape[-2])), "weights": weights}


class Task:
    """The arguments of a design in one precision, checked."""

    def __init__(
        self,
        elements: Elements,
        given: dict[str, Any],
        own: GivenConstraints,
        beamwidth: Any,
        region: Any,
    ) -> None:
        space, n, axes = elements.space, elements.positions.shape[-2], elements.list_axes
        if n > MAX_UNKNOWNS:
            raise ValueError(f"positions has {n:,} elements, and the limit is {MAX_UNKNOWNS:,}")
        look = elements.check("look", given["look"])
        lists = {"look": look[..., None] if elements.line else look[..., None, :]}
        lists |= {
            k: elements.check_list(k, given[k])
            for k in ("nulls", "sidelobes")
            if given[k] is not None
        }
        bounds = _weight_bounds(space, n, given["max_weight"], given["failed"])
        shapes = {name: x.shape[:-axes] for name, x in lists.items()}
        shapes["failed or max_weight"] = () if bounds is None else bounds.shape[:-1]
        if (cap := given["max_noise_gain_db"]) is not None:
            cap = space.put_real(cap, "max_noise_gain_db")
            shapes["max_noise_gain_db"] = cap.shape
        shapes |= own.batch_shapes | {"positions": elements.positions.shape[:-2]}
        batch = broadcast_shapes(shapes)

        rows = {k: elements.steering(lists[k]) for k in ("look", "nulls") if k in lists}
        zero = {k: space.put(np.zeros(x.shape[-2])) for k, x in rows.items()}
        discs: dict[str, Discs] = {
            k: Discs(x, zero[k] + float(k == "look"), zero[k]) for k, x in rows.items()
        }
        self.working = space.put(np.ones(n)) * (1.0 if bounds is None else space.put(bounds != 0))
        further = own.on(space)
        if cap is not None:
            count = at_least(space.xp, space.xp.sum(self.working, axis=-1), 1.0)
            further["max_noise_gain_db"] = NormConstraint(None, 10 ** (cap / 20) / count**0.5)
        name = " with ".join(x for x in ("max_weight", "failed") if given[x] is not None)
        self.limits = Limits(space, discs, further, None if bounds is None else (name, bounds))
        constraints = self.limits.arguments()
        self.look_gains = space.xp.abs(rows["look"][..., 0, :]) * self.working
        self._steered = space.xp.conj(rows["look"][..., 0, :]) * self.working
        self._line = elements.line
        self._space, self.region, self._sampling = space, None, None
        if "sidelobes" in lists:
            self._problem = (
                _listed(elements, lists["look"], lists["sidelobes"], beamwidth) | constraints
            )
            return
        if not (is_computed(elements.positions) and is_computed(look)):
            raise ValueError("give sidelobes: the default needs the values of positions and look")
        look = constant_on_host("look", look, "; to move it, list the sidelobes")
        self.region = Region(to_host(elements.positions), look, float(beamwidth), region)
        self._sampling = ArraySampling(elements, self.region, constraints, batch)

    def solve(self, options: dict[str, Any]) -> Refined:
        if self._sampling is not None:
            rtol = options["rtol"] or (_RTOL if self._space.double and not self._line else None)
            return refine(self._sampling, options | {"rtol": rtol})
        result = solve_quietly(**self._problem, **options)
        return Refined(result, Peak(result.error, 0 * result.error), result.success)

    def too_narrow(self) -> Array:
        """Whether plain steered weights are highest at the main lobe's edge, not at another."""
        assert self._sampling is not None
        return self._sampling.peaks_beside_the_look(self._steered)

    def peak_of(self, result: Result, weights: Array) -> Peak:
        if self._sampling is not None:
            return self._sampling.search(result, weights)
        space, importance = self._space, self._problem["weights"]
        gain = space.xp.abs(space.product(self._problem["A"], space.complex(weights)))
        error = space.xp.max(gain if importance is None else gain * importance, axis=-1)
        return Peak(error, result.error - result.lower_bound)
