"""Design a batch of filters in parts: as many together as pay, and as fit in bounded memory."""

from collections.abc import Callable

import numpy as np

from ..joining import joined_outcomes
from ..parts import SEARCH_BYTES_A_ROW, Part, for_each_part, joined, parts_of, problems_a_part
from ..space import HOST
from ..spec.filters import FilterSpec
from .attempt import Designed, Settings
from .free_gaps import with_sound_cap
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


def in_parts(
    design: Callable[[FilterSpec, Settings], Designed], spec: FilterSpec, settings: Settings
) -> Designed:
    if spec.space.traced or not spec.shape or 0 in spec.shape:
        return design(spec, settings)
    parts = parts_of(spec.shape, _filters_a_part(spec, settings.options["method"]))
    if len(parts) == 1 and parts[0].shape:
        return design(spec, settings)
    quiet = settings._replace(options=settings.options | {"progress": False})

    def of_part(part: Part) -> Designed:
        found = design(spec.of_part(part), quiet)
        return found._replace(spec=spec, outcome=found.outcome.without_peaks())

    each = for_each_part(of_part, parts, settings.options["progress"])
    capped = joined(HOST, parts, [x.capped for x in each])
    taps = joined(spec.space, parts, [x.taps for x in each])
    outcome = joined_outcomes(spec.space, parts, [x.outcome for x in each])
    return Designed(with_sound_cap(spec, capped), taps, outcome, capped)
