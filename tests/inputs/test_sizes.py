import sys

import pytest
from support import run_python


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced limit on address space")
def test_sizes_past_the_limits_are_refused_under_a_memory_cap():
    run_python(
        """
        import resource
        import cvxpy as cp
        import numpy as np
        import pytest
        from reference import textbook
        import cvx_mimo as cm

        wide = cm.rayleigh(16, 4, 64, rng=0)
        assert cm.solve(wide, 1.0).status == "optimal"
        resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
        X = cp.Variable((64, 64), hermitian=True)
        limited = cp.Problem(cp.Maximize(cp.log_det(np.eye(64) + X)), [X >> 0, X << np.eye(64)])
        for call in [
            lambda: cm.solve(np.broadcast_to(1j, (10**8, 4, 4)), 1.0),
            lambda: cm.solve(np.ones((2, 50_000, 1)), 1.0),
            lambda: cm.solve(np.ones((9, 1500, 2)), 1.0),
            lambda: cm.solve(np.ones((2, 1, 50_000)), 1.0, algorithm="cgp-numpy"),
            lambda: cm.solve_tones(np.broadcast_to(1j, (10**6, 100, 4, 4)), 1.0),
            lambda: cm.solve_batch(np.broadcast_to(1j, (10**6, 100, 4, 4)), 1.0),
            lambda: cm.solve_downlink(np.ones((2, 1, 50_000)), 1.0),
            lambda: cm.rayleigh(100, 4, 4, draws=10**7),
            lambda: cm.SumPowerMAC(wide, 1.0).solve(solver="CLARABEL"),
            lambda: cp.Problem(cp.Maximize(cm.sum_capacity(wide, cp.Variable()))).solve(solver="CLARABEL"),
            lambda: limited.solve(method="cgp", fallback="CLARABEL"),
        ]:
            with pytest.raises((ValueError, cp.error.SolverError), match="GiB of memory"):
                call()
        assert "GiB of memory" in cm.validate(textbook(wide, 1.0), solvers=["CLARABEL"]).rows[1].verdict
        """,
        OPENBLAS_NUM_THREADS="1",
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced limit on address space")
def test_designs_past_the_limits_are_refused_under_a_memory_cap():
    run_python(
        """
        import resource
        import numpy as np
        import pytest
        import cvx_mimo as cm

        wide, crowd = cm.rayleigh(2, 1, 30_000, rng=0), cm.rayleigh(40_000, 1, 64, rng=0)
        solved = [cm.solve(wide, 1.0), cm.solve_batch(wide[None], 1.0), cm.fair_rates(wide, 1.0)]
        solved.append(cm.solve(cm.rayleigh(200, 1, 1200, rng=0), 1e3, tol=1e-2))  # too large only for its many users
        sweep = cm.solve_batch(wide[:1, :, :2000], np.linspace(1, 2, 100))[[0] * 1000]
        resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
        for call in [
            *(each.downlink for each in [*solved, sweep]),
            lambda: cm.solve_uplink(wide.mT, 1.0),
            lambda: cm.solve_uplink(np.broadcast_to(1j, (10**9, 4, 4)), 1.0),
            lambda: cm.solve_uplink(np.broadcast_to(1j, (10**4, 2, 256, 1)), 1.0, tones=True),
            lambda: cm.wmmse(wide, 1.0),
            lambda: cm.wmmse(np.broadcast_to(wide[..., :2000], (100, 2, 1, 2000)), 1.0),
            lambda: cm.rzf(crowd, 1.0),
            lambda: cm.downlink_rates(crowd, crowd.mT),
            lambda: cm.zero_forcing(np.broadcast_to(1j, (10**4, 1, 2000)), 1.0),
        ]:
            with pytest.raises(ValueError, match="GiB of memory"):
                call()
        assert cm.downlink_rates(wide, cm.rzf(wide, 1.0).precoders) == pytest.approx(cm.rzf(wide, 1.0).rates)
        """,
        OPENBLAS_NUM_THREADS="1",
    )
