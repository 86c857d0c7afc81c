"""Keeps the weighted rate's gradient linear in the users, when very many of them have power.

A user of weight w hears every lighter stream, through ``Σ_s (w − w_s) y_sᴴ y_s``. For all streams up to a weight v,
that is ``(w − v) Uᴴ U + Vᴴ V`` with two triangles U and V. We call them a *fold*. Each fold holds a span of streams
more than the one before. Rotations build them, so nothing cancels at a high SNR.
"""

import math

from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import LANES, LaneArray, add_product, conj, splat
from cvx_mimo._engine.workspace import Weights, blocks_for, fold_span


@kernel
def fold_streams(weights: Weights, tone: int, tx: int) -> None:
    folds, y, y_weights = weights.folds[tone], weights.y[tone], weights.y_weights[tone]
    count, span = weights.y_counts.at[tone], fold_span(tx)
    for fold in range(count // span):
        U, V, heaviest = 2 * tx * fold, 2 * tx * fold + tx, count - (fold + 1) * span
        for row in range(U, V + tx):
            for i in range(blocks_for(tx)):
                folds[row, i] = folds[row - 2 * tx, i] if fold else splat(0j)
        level = y_weights.at[heaviest]
        for row in range(U, V if fold else U):
            _rotate_in(folds, V, folds[row], level - y_weights.at[heaviest + span], weights.x, tx)
        for s in range(heaviest, heaviest + span):
            _rotate_in(folds, U, y[s], 1.0, weights.x, tx)
            _rotate_in(folds, V, y[s], level - y_weights.at[s], weights.x, tx)


@leaf
def folds_under(weights: Weights, tone: int, weight: float, tx: int) -> int:
    """How many folds hold no stream that is heavier."""
    count, span, folds = weights.y_counts.at[tone], fold_span(tx), 0
    while (folds + 1) * span <= count and weights.y_weights[tone].at[count - (folds + 1) * span] <= weight:
        folds += 1
    return folds


@kernel
def _rotate_in(rows: LaneArray, first: int, y: LaneArray, factor: float, x: LaneArray, tx: int) -> None:
    """Adds ``factor · yᴴ y`` to the Gram matrix of the triangle that starts at `first`. x is scratch."""
    for i in range(blocks_for(tx)):
        x[i] = y[i] * math.sqrt(factor)
    for t in range(tx):
        row = rows[first + t]
        pivot, head = row.at[t].real, x.at[t]
        length = math.sqrt(pivot * pivot + head.real * head.real + head.imag * head.imag)
        if length > 0.0:
            cosine, sine = pivot / length, splat(head) * (1.0 / length)
            for i in range(t // LANES, blocks_for(tx)):
                old = row[i]
                row[i], x[i] = add_product(cosine * old, conj(sine), x[i]), add_product(cosine * x[i], -sine, old)
            x.at[t] = 0j
