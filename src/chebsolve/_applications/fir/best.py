"""The best filter for a model: by the exchange where that serves, and else by refinement."""

import dataclasses

from ..._call.limits import check_matrix_fits
from ..grid import Samples
from ..refinement import AIM, Refined, refine
from .exchange import Reference, exchange, judged, suits_exchange
from .sampling import FirSampling

_ROWS_A_TAP = 8
_RTOL = 2e-5  # a closer solve would be lost beside the error between the grid's points
_PROOF = ("lower_bound", "dual", "basis", "_m", "_rows")


def best_filter(sampling: FirSampling, gap: float = AIM) -> tuple[Refined, Samples]:
    """With the frequencies that its multipliers belong to."""
    model = sampling.model
    references: list[Reference] = []
    what, found = f"a filter of {model.numtaps} taps", None
    if suits_exchange(model):
        check_matrix_fits(model.unknowns, model.unknowns, what, "use fewer taps", 12)
        found = exchange(model, sampling.reference)
    if found is not None:
        references, z = found
        result, sampling.reference = judged(model, references[-1], z), references[-1]
        result = dataclasses.replace(result, iterations=result.iterations + len(references))
        peak = sampling.search(result, result.z)
        if success := sampling.is_settled(result, peak):
            return Refined(result, peak, success), references[-1].samples(model)

    rows = _ROWS_A_TAP * model.numtaps // (2 if model.real else 1)
    check_matrix_fits(rows, model.unknowns, what, "use fewer taps")
    options = {"data_error": model.data_error, "rtol": _RTOL if model.space.double else None}
    best = refine(sampling, options | model.options, gap)
    if references and not best.success:
        # Alternation proves a bound however ill-conditioned the taps are. The levels that seemed
        # to rise may have been round-off, so any may prove the most.
        bounds = ((judged(model, x, model.space.xp.zeros_like(z)), x) for x in references)
        bound, reference = max(bounds, key=lambda x: float(x[0].lower_bound))
        if bound.lower_bound > best.result.lower_bound:
            result = dataclasses.replace(best.result, **{x: getattr(bound, x) for x in _PROOF})
            return best._replace(result=result), reference.samples(model)
    return best, sampling.samples()
