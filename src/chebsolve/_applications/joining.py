"""The outcome of a whole batch, from those of its parts."""

import dataclasses
from itertools import zip_longest
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._result import Result
from .audit.judge import Verdict
from .engine.resolve import renumbered
from .engine.search import Found
from .outcome import Outcome
from .parts import Part, joined
from .space import HOST, Space


def _padded(space: Space, x: Array, axis: int, length: int, fill: int) -> Array:
    shape = list(x.shape)
    shape[axis] = length - shape[axis]
    more = space.xp.full(tuple(shape), fill, dtype=x.dtype, device=space.home.device)
    return space.xp.concat([x, more], axis=axis)


def _aligned(space: Space, results: list[Result]) -> list[Result]:
    """With rows that have no multiplier, and idle slots, so that all have one layout."""
    runs = [(x._m, x._l, x.z.shape[-1], *x._rows) for x in results]
    counts = np.array(list(zip_longest(*runs, fillvalue=0))).T
    most, p, found = counts.max(axis=0), max(x.p for x in results), []
    slots = max(x.basis.shape[-2] for x in results)
    for result, own in zip(results, counts, strict=True):
        result = renumbered(space, result, own, most)
        rows = _padded(space, result.basis[..., 0], -1, slots, -1)
        angles = _padded(space, result.basis[..., 1] * (p // result.p), -1, slots, 0)
        layout: dict[str, Any] = {"p": p, "_m": int(most[0]), "_rows": tuple(most[3:].tolist())}
        z, basis = _padded(space, result.z, -1, most[2], 0), space.xp.stack([rows, angles], axis=-1)
        found.append(dataclasses.replace(result, z=z, basis=basis, **layout))
    return found


def _joined_results(space: Space, parts: list[Part], results: list[Result]) -> Result:
    results, arrays = _aligned(space, results), {}
    for name in (x.name for x in dataclasses.fields(Result) if not x.metadata):
        own = [getattr(x, name) for x in results]
        dtype = space.xp.result_type(*{x.dtype for x in own})
        own = [x if x.dtype == dtype else space.complex(x) for x in own]
        arrays[name] = joined(space, parts, own)
    return dataclasses.replace(results[0], **arrays)


def joined_outcomes(space: Space, parts: list[Part], outcomes: list[Outcome]) -> Outcome:
    """For the caller, whose space that is. It has no z and no peaks, so cannot be judged again."""

    def on_host(arrays: list[Array]) -> Array:
        return joined(HOST, parts, [*map(np.broadcast_to, arrays, [x.shape for x in parts])])

    searches = [x.found for x in outcomes]
    return Outcome(
        z=None,
        result=_joined_results(space, parts, [x.result for x in outcomes]),
        error=joined(space, parts, [x.error for x in outcomes]),
        success=joined(space, parts, [x.success for x in outcomes]),
        verdict=Verdict(*map(on_host, zip(*(x.verdict for x in outcomes), strict=True))),  # type: ignore[arg-type]
        found=Found(
            peaks={},
            error=on_host([x.error for x in searches]),
            noise=on_host([x.noise for x in searches]),
            holds=on_host([x.holds for x in searches]),
            noise_of_functions=on_host([x.noise_of_functions for x in searches]),
            noisy_at=next((x.noisy_at for x in searches if x.noisy_at is not None), None),
        ),
        gap=outcomes[0].gap,
        scale=on_host([x.scale for x in outcomes]),
        conflict=list(dict.fromkeys(name for x in outcomes for name in x.conflict)),
        spoiled=on_host([x.spoiled for x in outcomes]),
    )
