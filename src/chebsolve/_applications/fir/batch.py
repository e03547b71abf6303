"""The parts in which a batch of filters is designed: as many as pay, and fit in memory."""

import numpy as np

from ..parts import SEARCH_BYTES_A_ROW, Part, parts_of, problems_a_part
from ..spec.filters import FilterSpec
from .statement import ripples_in, unknowns_of

_ROWS_A_RIPPLE = 8
_FUNCTION_BYTES = 1 << 16  # of the search of a band that has a function
# From so many unknowns, one exchange after another is quicker than a solve of them all.
_EXCHANGE_FROM, _FOREIGN_EXCHANGE_FROM = 40, 128


def _prefers_exchange(spec: FilterSpec, method: str) -> bool:
    unknowns, space = unknowns_of(spec), spec.space
    suits = (unknowns.symmetric or spec.minimum_phase) and spec.real and not spec.has_limits
    least = _EXCHANGE_FROM if space.is_numpy else _FOREIGN_EXCHANGE_FROM
    # A function that answers for the whole batch would do so again for each filter.
    suits &= method == "auto" and not (space.has_gradient or spec.has_batched_function)
    return suits and unknowns.count >= least


def _filters_a_part(spec: FilterSpec, method: str) -> int:
    if _prefers_exchange(spec, method):
        return 1
    unknowns, spans = unknowns_of(spec), [*spec.bands, *(x.span for x in spec.caps)]
    rows = _ROWS_A_RIPPLE * sum(np.max(ripples_in(spec, x)) + 4 for x in spans)
    row_bytes = unknowns.count * (8 if unknowns.symmetric or spec.minimum_phase else 16)
    functions = _FUNCTION_BYTES * sum(map(spec.has_function, spans))
    return problems_a_part(spec.space, rows * max(row_bytes, SEARCH_BYTES_A_ROW) + functions)


def parts_for(spec: FilterSpec, method: str) -> list[Part]:
    """Return the parts, or none if the batch is to be designed whole."""
    if not spec.shape or 0 in spec.shape:
        return []
    parts = parts_of(spec.shape, _filters_a_part(spec, method))
    return [] if len(parts) == 1 and parts[0].shape else parts
