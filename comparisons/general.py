"""Models from the field under "cgp", against the quicker of SCS and Clarabel. Writes docs/speed.md."""

from measure import duration, machine, peak_bytes, publish, rounded, table, timed  # isort: skip

import warnings
from functools import partial

import numpy as np
from field_models import MODELS, fading_link, many_rows, relay, tones_under_antenna_limits

import cvx_mimo  # noqa: F401

ANTENNAS = (8, 32, 64)
PATIENCE = 15.0  # seconds for a rival
MOST_FOR_CLARABEL = 8  # antennas; at 32 one of its steps takes longer than all of SCS's
MOST_FOR_RELAY = 32  # antennas; at 64 we take minutes


def our_time(build, repeats):
    """The best time of fresh problems, and their value."""
    problems = [build(np.random.default_rng(0)) for _ in range(repeats)]
    seconds = min(timed(problem.solve, method="cgp")[0] for problem in problems)
    assert problems[0].status == "optimal"
    return seconds, problems[0].value


def rival_time(build, value, solver, **limit):
    """Also returns whether it finished."""
    problem = build(np.random.default_rng(0))
    seconds, found = timed(problem.solve, solver=solver, **limit)
    assert problem.status != "optimal" or abs(found - value) <= 1e-2 * abs(value)
    return seconds, problem.status == "optimal"


def race(model, antennas):
    if model is relay and antennas > MOST_FOR_RELAY:
        return "not run"
    build = partial(model, antennas=antennas)
    ours, value = our_time(build, repeats=3 if antennas == min(ANTENNAS) else 1)
    rivals = [rival_time(build, value, "SCS", time_limit_secs=PATIENCE)]
    if antennas <= MOST_FOR_CLARABEL:
        rivals.append(rival_time(build, value, "CLARABEL", time_limit=PATIENCE))
    theirs, has_finished = min(rivals)
    return f"{duration(ours)}, {'' if has_finished else '> '}{rounded(theirs / ours)}"


def growth(model, name, few):
    small, large = (our_time(partial(model, antennas=8, **{name: count}), 2)[0] for count in (few, 10 * few))
    return (
        f"- At 8 antennas, {10 * few:,} {name} take {duration(large)}, or {large / small:.1f} times as long as {few}."
    )


def memory(antennas):
    build = partial(many_rows, antennas=antennas)
    peak = peak_bytes(build(np.random.default_rng(0)).solve, method="cgp")
    seconds, _ = our_time(build, 1)
    return f"- {antennas} antennas under {antennas} rows take {duration(seconds)} and {rounded(peak / 1e6)} MB."


def main():
    warnings.simplefilter("ignore")  # CVXPY's advice to vectorise
    rows = [[name, *(race(model, n) for n in ANTENNAS)] for name, model in MODELS.items()]
    notes = [growth(fading_link, "draws", 50), growth(tones_under_antenna_limits, "tones", 16), memory(128)]
    text = table(["model", *(f"{n} antennas" for n in ANTENNAS)], rows)
    publish("speed.md", "general", "\n\n".join([text, "\n".join(notes), machine()]))


if __name__ == "__main__":
    main()
