"""Seeded batches in which each problem has a specification of its own.

Each design must be as good as the one that a call of its own gives, whose claims `combined.py`
judges; and its error must be true on a dense grid.
"""

from functools import partial

import numpy as np
from combined import pick
from dense import gain_at, line_peak
from limited import designed

import chebsolve
from chebsolve import LinearConstraint, NormConstraint

INF = np.inf


def compared_with_loop(call, own, true_error=None, gap=1e-3):
    """`own` holds the arguments whose first axis is the batch's. Gives one design of the batch, an
    unproven one if any is, with the warnings and whether all bounds are confirmed.
    """

    def called(key):
        picked = {name: x(key) if callable(x) else x[key] for name, x in own.items()}
        return designed(lambda: call(**picked), check=False)

    batch, told = called(slice(None))
    confirmed = True
    for k, design in enumerate(batch):
        alone, figures = (
            called(k)[0],
            f"design {k}: {design.error}, bound {design.lower_bound}. {told}",
        )
        is_same_question = getattr(design, "max_gain_between", 0) == getattr(
            alone, "max_gain_between", 0
        )
        if is_same_question and design.success:
            assert alone.lower_bound <= design.error * (1 + 1e-9) + 1e-12, figures
        if is_same_question and alone.success:
            assert design.lower_bound <= alone.error * (1 + 1e-9) + 1e-12, figures
            assert not design.success or design.error <= (1 + gap) * alone.error + 1e-11, figures
        if design.success and true_error is not None:
            true = true_error(k, design)
            assert design.error / 1.01 - 1e-11 <= true <= design.error * (1 + gap / 10) + 1e-11, (
                figures
            )
        confirmed &= bool(design.success == alone.success)
    undecided = ~batch.success & (batch.lower_bound < INF)
    return batch[int(undecided.argmax())], told, confirmed


def filter_options(rng, count, numtaps, passes, gain_only):
    """Those that all share, and those of each filter."""
    shared, own = {}, {"desired": passes * rng.uniform(0.8, 1.2, (count, 1))}
    draws = {
        "weight": 10 ** rng.uniform(-1, 1, (count, len(passes))),
        "max_gain_between": rng.choice([1.3, 2, INF], count),
        "max_error": np.where(passes, rng.choice([0.03, 0.2, INF], (count, 1)), INF),
        "max_gain": np.where(passes, INF, rng.choice([0.01, 0.2, INF], (count, 1))),
    }
    if not gain_only:
        draws["delay"] = numtaps * rng.uniform(0.3, 0.5, count)
        draws["max_tap"] = rng.uniform(0.2, 0.7, (count, 1))
    own |= {name: x for name, x in draws.items() if rng.random() < 0.25}
    if rng.random() < 0.2:
        gains = rng.choice([0, 0, 0.01], count) if gain_only else rng.uniform(0, 0.01, count)
        own["exact"] = lambda key: {pick(np.random.default_rng(count), 0.31, 0.5, 0.2): gains[key]}
    if rng.random() < 0.2 and not gain_only:
        radii = rng.uniform(0.4, 1, count)
        own["constraints"] = lambda key: [
            NormConstraint(None, radii[key]),
            LinearConstraint(None, -0.3),
        ]
    if "weight" not in own and rng.random() < 0.4:
        knots = np.linspace(-0.5, 0.5, 23)
        table = rng.uniform(0.5, 2, 23)
        shared |= pick(
            rng,
            {"weight": table, "frequencies": knots},
            {"weight": lambda f: np.interp(f, knots, table)},
        )
    return shared, own


def own_bands(rng):
    count, gain_only, two_sided = int(rng.integers(2, 7)), rng.random() < 0.15, rng.random() < 0.2
    numtaps, spans = int(rng.integers(6, 20 if gain_only else 45)), pick(rng, 2, 2, 3)
    start = -0.5 if two_sided else 0.0
    gaps = np.minimum(rng.uniform(0.7, 2.5, (count, spans + 1)) / numtaps, 0.1)
    gaps[:, [0, -1]] *= rng.random((count, 2)) < 0.25
    widths = rng.uniform(0.1, 1, (count, spans))
    widths *= (0.5 - start - gaps.sum(axis=1, keepdims=True)) / widths.sum(axis=1, keepdims=True)
    edges = start + np.cumsum(np.stack([gaps[:, :-1], widths], -1).reshape(count, -1), axis=1)
    bands = np.round(edges * 2**20).reshape(count, spans, 2) / 2**20
    kind = "bandpass" if gain_only else pick(rng, *["bandpass"] * 5, "hilbert", "differentiator")
    shared, own = filter_options(rng, count, numtaps, np.arange(spans) % 2 == spans % 2, gain_only)
    shared |= {"type": kind, "phase": "minimum" if gain_only else None, "real": not two_sided}

    def true_error(k, design):
        worst, delay = 0, own["delay"][k] if "delay" in own else (numtaps - 1) / 2
        for band, (low, high) in enumerate(bands[k]):
            f = np.r_[np.linspace(low, high, 4001), np.linspace(-0.5, 0.5, 23).clip(low, high)]
            gain, weight = gain_at(design.taps, f, delay=delay), shared.get("weight", 1)
            if "frequencies" in shared:
                weight = np.interp(f, shared["frequencies"], weight)
            weight = own["weight"][k, band] if "weight" in own else weight
            misses = abs((abs(gain) if gain_only else gain) - own["desired"][k, band])
            worst = max(worst, np.max(misses * (weight(f) if callable(weight) else weight)))
        return worst

    call = partial(chebsolve.design_fir, numtaps, **shared)
    judge = true_error if kind == "bandpass" else None
    return compared_with_loop(call, own | {"bands": bands}, judge, 1e-2 if gain_only else 1e-3)


def own_beamwidths(rng):
    count, line = int(rng.integers(2, 7)), rng.random() < 0.8
    places = np.arange(rng.integers(3, 25)) if line else np.indices((3, 4)).reshape(2, -1).T
    places = places + pick(rng, 0, 0, 0.1) * rng.uniform(-1, 1, places.shape)
    positions, n = places * rng.uniform(0.4, 0.5) + pick(rng, 0, 7.3), len(places)
    own = {"beamwidth": np.minimum(rng.uniform(110, 200, count) / np.ptp(places), 100)}
    looks = rng.uniform(-40, 40, count) if line else rng.uniform([-180, 65], [180, 90], (count, 2))
    shared = {} if rng.random() < 0.7 else {"look": looks[0]}
    own |= {} if shared else {"look": looks}
    draws = {
        "nulls": rng.uniform(70, 90, (count, 1)) if line else rng.uniform(0, 10, (count, 1, 2)),
        "max_weight": rng.uniform(0.95, 3, (count, 1)) / n,
        "max_noise_gain_db": rng.uniform(-0.2, 6, count),
        "failed": rng.random((count, n)) < 0.1,
    }
    own |= {name: x for name, x in draws.items() if rng.random() < 0.2}
    draws = {
        "envelope": lambda x: 1 + abs((x if line else x[..., 1]) - 60) / 90,
        "pattern": lambda x: 1.5 + np.sin(np.radians(x if line else x[..., 1])),
        "sidelobes": np.linspace(-90, 90, 181)
        if line
        else rng.uniform([-180, 0], [180, 90], (300, 2)),
        "real": True,
    }
    shared |= {name: x for name, x in draws.items() if rng.random() < 0.12}

    def true_error(k, design):
        look, envelope = looks[k * ("look" in own)], shared.get("envelope", np.ones_like)
        assert (
            abs(np.exp(2j * np.pi * np.sin(np.radians(look)) * positions) @ design.weights - 1)
            < 1e-9
        )
        return line_peak(positions, design.weights, look, own["beamwidth"][k], envelope)

    judge = true_error if line and not {"pattern", "sidelobes"} & set(shared) else None
    return compared_with_loop(partial(chebsolve.design_array, positions, **shared), own, judge)


BATCHES = [own_bands, own_beamwidths]


def judge_batch(family, seed):
    return family(np.random.default_rng([50 + BATCHES.index(family), seed]))
