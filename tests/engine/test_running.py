"""The engine as a program: checked execution, loading and interruption."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import awkward_problem
from support import run_python

import cvx_mimo as cm


def test_kernels_stay_in_bounds_and_read_no_scratch():
    """Uncompiled, every index is checked; and every word of scratch memory starts as NaN."""
    run_python(
        """
        import numpy as np
        from reference import awkward_limits, awkward_problem
        from support import assert_optimal
        import cvx_mimo as cm

        np.empty = lambda shape, dtype=float, **more: np.full(shape, np.nan if dtype is float else 0, dtype)
        for seed in range(40):
            H, power, _ = awkward_problem(np.random.default_rng(seed))
            H = H[:20, :3, : 9 if seed % 8 == 0 else 4]
            result = cm.solve(H, power)
            assert_optimal(result, H, power)
            assert_optimal(cm.solve(H, 2 * power, start=result.Q), H, 2 * power)
        for seed in range(40):
            rng = np.random.default_rng(seed)
            H, power, _ = awkward_problem(rng)
            tones, limits = awkward_limits(rng, H[:10, :2, : 9 if seed % 8 == 0 else 3], power)
            tones = tones[:2]
            assert_optimal(result := cm.solve_tones(tones, power, **limits), tones, power, **limits)
            assert_optimal(cm.solve_tones(tones, 2 * power, start=result.Q, **limits), tones, 2 * power, **limits)
            assert_optimal(cm.solve_batch(H[:9, None, :3, :3], power)[0], H[:1, :3, :3], power)
        """,
        NUMBA_DISABLE_JIT="1",
    )


def test_numba_loads_at_the_first_solve_and_from_the_cache():
    cm.solve(cm.rayleigh(3, 2, 2), 1.0)
    done = run_python("""
        import sys
        import cvx_mimo as cm

        assert "numba" not in sys.modules
        assert cm.solve(cm.rayleigh(3, 2, 2), 1.0).status == "optimal"
        assert "numba" in sys.modules
    """)
    assert "compiling" not in done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_interrupts_a_solve():
    run_python("""
        import signal
        import cvx_mimo as cm
        from cvx_mimo._engine.run import Run

        H, advance, runs = cm.rayleigh(3000, 4, 96, rng=0), Run.advance, []
        signal.signal(signal.SIGALRM, signal.default_int_handler)

        def interrupted(run, *limits):
            runs.append(run)
            signal.setitimer(signal.ITIMER_REAL, 1e-3)
            advance(run, *limits)

        Run.advance = interrupted
        try:
            cm.solve(H, 10.0)
        except KeyboardInterrupt:
            assert runs[0]._scratch.states["iterations"] <= 2
        else:
            raise AssertionError("the solve ran to its end")
    """)


def test_compiled_for_a_generic_cpu(tmp_path):
    done = run_python(
        """
        import numpy as np
        from reference import awkward_problem
        from support import assert_optimal
        import cvx_mimo as cm

        for seed in range(100):
            H, power, _ = awkward_problem(np.random.default_rng(seed))
            assert_optimal(cm.solve(H[:40], power), H[:40], power)
        """,
        NUMBA_CPU_NAME="generic",
        NUMBA_CACHE_DIR=str(tmp_path),
    )
    assert done.stderr.count("compiling") == 1


def test_many_threads_at_once():
    problems = [awkward_problem(np.random.default_rng(seed))[:2] for seed in range(60)]
    problems = [(H[:30], power) for H, power in problems] * 5
    alone = [cm.solve(*problem).Q for problem in problems]
    with ThreadPoolExecutor(16) as pool:
        together = list(pool.map(lambda problem: cm.solve(*problem).Q, problems))
    assert all(map(np.array_equal, alone, together))


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
def test_a_fork_after_a_solve():
    run_python("""
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor
        import cvx_mimo as cm

        H = cm.rayleigh(9, 2, 4, draws=20, rng=0)
        want = cm.solve_batch(H, 10.0, workers=2).value
        with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("fork")) as pool:
            assert (cm.solve_batch(H, 10.0, executor=pool).value == want).all()
            assert (pool.submit(cm.solve_batch, H, 10.0, workers=2).result().value == want).all()
    """)
