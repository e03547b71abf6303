"""An array design on directions that grow where the pattern peaks between them.

Each problem of a batch gets directions of its own, as their peaks have little in common.
"""

import math
from typing import Any

import numpy as np

from ..._call.limits import check_matrix_fits
from ..._core.arrays import Array
from ..._libraries import to_host
from ..._result import Result
from ..grid import parabolic_peaks
from ..refinement import PROMISE, Peak
from .elements import Elements
from .region import Region, along_at
from .rough import Found, RoughDirections

# Samples across a sidelobe, which is about one wavelength over the aperture wide.
_START, _SEARCH = 1.3, 5
_LINE_START, _LINE_SEARCH = 4, 16
_NEAR_THE_TOP = 0.9  # of the bound: a lower crest on the search grid cannot hide a peak above it
_LEVEL = 0.996  # of the highest crest: their heights are too inexact to rank any above this
_RISING = 0.97  # of the limit: such a peak would pass it next round, so is sampled now
_HALVINGS = 5  # of the step, in climbing a peak
_KEPT_ENTRIES = 2**23  # a search matrix up to this size is kept between rounds
_ORDINARY = 1e3  # terms beyond this excuse no more round-off


def _take(x: Array, index: Array) -> Array:
    return np.take_along_axis(x, index, axis=-1)


def _newton_step(gain: Array) -> Array:
    """To the top of the quadric through nine gains, at steps of 0, -1 and 1; 0 if it has none."""
    g = np.moveaxis(gain, -1, 0).astype(float)
    with np.errstate(all="ignore"):
        x, y = (g[6] - g[3]) / 2, (g[2] - g[1]) / 2
        xx, yy = g[6] + g[3] - 2 * g[0], g[2] + g[1] - 2 * g[0]
        xy = (g[8] + g[4] - g[7] - g[5]) / 4
        step = np.stack([xy * y - yy * x, xy * x - xx * y]) / (xx * yy - xy * xy)
        step = np.where((xx < 0) & (xx * yy > xy * xy), step, 0)
    return np.moveaxis(step, 0, -1)[..., None, :]


class ArraySampling:
    """`constraints` are the arguments of `solve` that do not depend on the directions."""

    def __init__(
        self,
        elements: Elements,
        region: Region,
        constraints: dict[str, Any],
        batch: tuple[int, ...],
    ) -> None:
        self.space, self._elements, self._region = elements.space, elements, region
        self._constraints, line, n = constraints, elements.line, elements.positions.shape[-2]
        start, search = (_LINE_START, _LINE_SEARCH) if line else (_START, _SEARCH)
        radial, round_ = region.widest / region.lobe + 1, 2 * math.pi / region.lobe
        self._size = math.ceil(search * radial) + 1, 2 if line else math.ceil(search * round_)
        what = f"an array of {n} elements, {region.shape.aperture:.3g} wavelengths across,"
        rows = start * radial * (2 if line else start * round_) * 2
        remedy = "check that positions are in wavelengths, or list the sidelobes that matter"
        check_matrix_fits(max(math.prod(batch), 1) * rows, n + search**2 / 8, what, remedy)

        share, turns = np.linspace(0, 1, self._size[0]), np.arange(self._size[1]) / self._size[1]
        self._grid = [x.ravel() for x in np.meshgrid(share, turns, indexing="ij")]
        self._search = self._directions(along_at(self._grid[0]), self._grid[1])
        entries = math.prod(self._search[0].shape) * n * math.prod(elements.positions.shape[:-2])
        self._search_rows = None
        if entries <= _KEPT_ENTRIES * elements.list_axes:
            self._search_rows = elements.steering(self._search[0])
        self._rows: list[tuple[Array, Array]] = []
        share, turns = (
            self._grid if self.space.traced else self._rings(start * radial, start * round_)
        )
        self._sample(along_at(share), turns)
        self._peaks: tuple[Array, ...] = ()
        self._rough = None
        if (elements.pattern or elements.envelope) and math.prod(batch):
            self._rough = RoughDirections(elements, region, self._directions, self._size, batch)

    def _rings(self, radial: float, round_: float) -> tuple[Array, Array]:
        """Chart points that are about evenly spread over the sphere, and closer at the edges."""
        shares, turns = [], []
        for k, share in enumerate(np.linspace(0, 1, math.ceil(radial) + 1)):
            count = 2
            if not self._region.line:
                angle = self._region.edge + along_at(share) * self._region.widest
                girth = math.sin(angle)
                count = math.ceil(round_ * abs(girth) * (2 if k == 0 else 1)) + 4
            shares.append(np.full(count, share))
            turns.append((np.arange(count) + (count > 2) * (k % 2) / 2) / count)
        share, turn = np.concatenate(shares), np.concatenate(turns)
        counts = self._region.at(along_at(share), turn)[1].reshape(-1, len(share))
        kept = counts.any(axis=0) | (not len(counts))
        return share[kept], turn[kept]

    def _directions(self, along: Array, turns: Array) -> tuple[Array, Array]:
        """The directions at some chart points, and the weight of each."""
        directions, inside = self._region.at(along, turns)
        directions, weight = self.space.put(directions), self.space.put(inside)
        importance = self._elements.importance(directions)
        return directions, weight if importance is None else weight * importance

    def _sample(self, along: Array, turns: Array, wanted: Array = None) -> None:
        directions, weight = self._directions(along, turns)
        weight = weight if wanted is None else weight * self.space.put(wanted)
        self._rows.append((self._elements.steering(directions), weight))

    def problem(self) -> dict[str, Any]:
        space, (rows, weights) = self.space, map(list, zip(*self._rows, strict=True))
        count = sum(x.shape[-2] for x in rows)
        if space.compiles and not space.traced:  # idle rows keep the shape from changing often
            first = rows[0].shape[-2]
            spare = first * 2 ** max(1, math.ceil(math.log2(count / first))) - count
            rows.append(space.put(np.zeros((spare, rows[0].shape[-1]), complex)))
            weights.append(space.put(np.zeros(spare)))
        A, weight = space.concat(rows, -2), space.concat(weights, -1)
        return {
            "A": A,
            "f": space.put(np.zeros(A.shape[-2])),
            "weights": weight,
        } | self._constraints

    def _crests(self, z: Array) -> Array:
        """At each search point on a ridge of the pattern, the height of that ridge; else 0."""
        space, xp, (directions, weight) = self.space, self.space.xp, self._search
        if self._search_rows is None:
            gain = self._elements.response(z, directions)
        else:
            gain = space.product(self._search_rows, space.complex(z))
        gain = xp.reshape(xp.abs(gain) * weight, (*z.shape[:-1], *self._size))
        crests = parabolic_peaks(space, gain.mT)[0].mT
        if self._region.line:
            return crests
        wrapped = xp.concat([gain[..., -1:], gain, gain[..., :1]], axis=-1)
        return xp.maximum(crests, parabolic_peaks(space, wrapped)[0][..., 1:-1])

    def _seeds(self, crests: Array, floor: Array) -> tuple[Array, Array]:
        """The chart points, for each problem, where a high crest is at its highest."""
        around = np.pad(crests, [(0, 0)] * (crests.ndim - 2) + [(1, 1), (0, 0)])
        around = np.maximum(np.maximum(around[..., :-2, :], around[..., 2:, :]), crests)
        if not self._region.line:
            around = np.maximum(np.maximum(np.roll(around, 1, -1), np.roll(around, -1, -1)), around)
        return self._points_where(
            (crests >= around) & (crests > _NEAR_THE_TOP * floor[..., None, None]), crests
        )

    def _points_where(self, high: Array, crests: Array) -> tuple[Array, Array]:
        score = np.where(high, crests, 0).reshape(*crests.shape[:-2], math.prod(self._size))
        count = self._rounded(np.count_nonzero(score, axis=-1).max(initial=1))
        best = np.argsort(-score, axis=-1)[..., :count]
        return self._grid[0][best], self._grid[1][best]

    def _rounded(self, count: int) -> int:
        return int(
            2 ** math.ceil(math.log2(max(count, 32))) if self.space.compiles else max(count, 1)
        )

    def _climb(self, z: Array, share: Array, turns: Array) -> Found:
        """Move each point to the highest of its neighbours, at half the distance each time.

        Such moves stall on a narrow ridge, so Newton's step from the last ones is tried too.
        """
        elements, xp = self._elements, self.space.xp
        moves = [(i, j) for i in (0, -1, 1) for j in ((0,) if elements.line else (0, -1, 1))]
        step = 1 / np.array([self._size[0] - 1, self._size[1]])
        point = leap = np.stack([share, turns], axis=-1)[..., None, :]
        for halvings in range(1, _HALVINGS + 1):
            near = np.concatenate([point + step / 2**halvings * moves, leap], axis=-2)
            near[..., 0] = np.clip(near[..., 0], 0, 1)
            flat = near.reshape(*share.shape[:-1], math.prod(near.shape[-3:-1]), 2)
            directions, weight = self._directions(along_at(flat[..., 0]), flat[..., 1])
            gain = to_host(xp.abs(elements.response(z, directions)) * weight).reshape(
                near.shape[:-1]
            )
            if not elements.line:
                leap = point + step * np.clip(_newton_step(gain) / 2**halvings, -1, 1)
            point = np.take_along_axis(near, gain.argmax(axis=-1)[..., None, None], axis=-2)
        return Found(along_at(point[..., 0, 0]), point[..., 0, 1], gain.max(axis=-1))

    def _top_of_the_ridges(self, z: Array, crests: Array) -> Found:
        """The last word before success, as a level ridge may be highest far from any seed."""
        level = crests > _LEVEL * crests.max(axis=(-2, -1), keepdims=True)
        found = self._climb(z, *self._points_where(level, crests))
        return Found(*(_take(x, found.height.argmax(axis=-1)[..., None]) for x in found))

    def search(self, result: Result, z: Array) -> Peak:
        space, xp = self.space, self.space.xp
        rows, weight = self._rows[0]
        terms = xp.max(space.product(xp.abs(rows), xp.abs(z)) * weight, axis=-1)
        round_off = space.eps * xp.minimum(terms, _ORDINARY + 0 * terms)
        crests, noisy_at = self._crests(z), None
        if space.traced:
            error = xp.maximum(xp.max(crests, axis=(-2, -1)), result.error)
            error = error if self._rough is None else xp.maximum(error, self._rough.highest(z))
            return Peak(error, round_off)
        floor, crests = to_host(result.lower_bound), to_host(crests)
        found = [self._climb(z, *self._seeds(crests, floor))]
        if not self._region.line and (found[0].height.max(axis=-1) <= (1 + PROMISE) * floor).any():
            found.append(self._top_of_the_ridges(z, crests))
        if self._rough is not None:
            more, noisy_at = self._rough.peaks(z, _RISING * floor, space.eps * to_host(terms))
            found += more
        self._peaks = tuple(np.concatenate(x, axis=-1) for x in zip(*found, strict=True))
        # As an excess over the solve's own error, so that it has that derivative.
        excess = np.fmax(self._peaks[2].max(axis=-1) - to_host(result.error), 0)
        resolved = self._rough is None or self._rough.resolved
        return Peak(result.error + space.put(excess), round_off, True, noisy_at, resolved)

    def peaks_beside_the_look(self, z: Array) -> Array:
        """On the host: whether a pattern is highest at the edge of the main lobe."""
        crests = to_host(self._crests(z))
        return crests[..., 0, :].max(axis=-1) >= crests.max(axis=(-2, -1))

    def add(self, limit: Array, unsettled: Array) -> bool:
        along, turns, height = self._peaks
        height = np.where(
            to_host(unsettled)[..., None] & (height > _RISING * to_host(limit)[..., None]),
            height,
            0,
        )
        count = np.count_nonzero(height, axis=-1).max(initial=0)
        if count:
            best = np.argsort(-height, axis=-1)[..., : self._rounded(count)]
            self._sample(_take(along, best), _take(turns, best), _take(height, best) > 0)
        return bool(count)

    def fill(self) -> None:
        """A dense grid would be too large, and the interior method's central answers need none."""
