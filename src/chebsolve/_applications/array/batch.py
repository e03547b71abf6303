"""The parts in which a batch of beams is designed."""

import math

import numpy as np

from ..parts import SEARCH_BYTES_A_ROW, Part, parts_of, problems_a_part
from ..spec.arrays import ArraySpec, as_directions
from .mirrored import is_mirrored
from .region import Region
from .statement import first_rows

# From so many elements off a line, the search outweighs the solve. In company each beam would be
# searched for as many peaks, and as many rounds, as the worst.
_ALONE_FROM, _FOREIGN_ALONE_FROM = 30, 60


def _functions_serve_any_part(spec: ArraySpec) -> bool:
    """They do unless they answer with batch axes of their own."""
    layout = spec.layout
    if layout.pattern is None and layout.envelope is None:
        return True
    first = spec.of_part(Part(spec.shape, np.array(0)))
    directions = first.sidelobes
    if directions is None:
        edge = Region(first).at(np.zeros(1), np.zeros(1))[0]
        directions = spec.space.put(as_directions(edge))
    try:
        if layout.pattern is not None:
            layout.gains(directions)
        return bool(layout.importance(directions).ndim == 1)
    except (ValueError, IndexError):  # any fault of theirs shows again when the whole is designed
        return False


def parts_for(spec: ArraySpec) -> list[Part]:
    """None if it is to be designed whole."""
    layout, count = spec.layout, math.prod(spec.shape)
    shared = (layout.list_axes, 2)  # the axes of a list and of positions that make one matrix
    if count <= 1:
        return []
    if spec.sidelobes is not None and (spec.sidelobes.ndim, layout.positions.ndim) == shared:
        return []
    row_bytes = max(spec.count * (8 if is_mirrored(spec) else 16), SEARCH_BYTES_A_ROW)
    most = problems_a_part(spec.space, first_rows(spec) * row_bytes)
    alone_from = _ALONE_FROM if spec.space.is_numpy else _FOREIGN_ALONE_FROM
    if spec.sidelobes is None and not layout.line and spec.count >= alone_from:
        most = 1
    return parts_of(spec.shape, most) if most < count and _functions_serve_any_part(spec) else []
