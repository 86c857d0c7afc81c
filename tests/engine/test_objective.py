"""The objective's kernels against the mathematics in NumPy. They run uncompiled here, where memory can be read."""

from support import run_python


def test_gradients_and_hessian_products():
    run_python(
        """
        import numpy as np
        from pytest import approx
        from reference import dagger, gaussian
        from cvx_mimo._core.rate import Rate
        from cvx_mimo._engine import channels, objective, working_set, workspace

        rng, rx, tones = np.random.default_rng(0), 3, 1
        cases = [(5, 3, False, 1e-11), (11, 13, True, 1e-11), (19, 13, False, 1e-5), (150, 3, True, 1e-11)]

        def lanes(blocks, values):
            for slot, value in enumerate(values):
                for index in np.ndindex(value.shape):
                    blocks.at[slot, *index] = value[index]

        def upper(blocks, users):
            return np.triu(np.moveaxis(blocks.data, -1, 1).reshape(-1, rx, rx)[:users])

        for users, tx, is_weighted, accuracy in cases:
            H, D, p = gaussian(rng, 1, users, rx, tx), gaussian(rng, users, rx, rx), rng.random((users, rx))
            D, p = D + dagger(D), p * (rng.random(p.shape) < 0.6)
            w = np.append(1, np.sort(rng.random(users - 1).round(1) * 0.9 + 0.1)[::-1]) if is_weighted else None
            memory, state = np.zeros(10**6), np.zeros(1, workspace.STATE)[0]
            work, face, used = workspace.carve(memory, state, tones, users, rx, tx, users)
            state.power, state.worth, state.members, weights, caps = 1.0, 1.0, users, None, None
            if is_weighted:
                weights, used = workspace.carve_weights(memory, used, work, True)
                caps, used = workspace.carve_caps(memory, used, work)
                channels.pack_limits(work, weights, caps, w[None], np.arange(users)[None], np.empty((0, 0)), 0)
                weights.ranks.data[:] = rx
            channels.pack(work, weights, H)
            lanes(work.user, np.arange(users))
            work.old_slot.data[:], face.ranks.data[:] = working_set.NEWCOMER, rx
            working_set.seat_members(work, weights, caps)
            lanes(work.p, p)
            lanes(face.direction, D)

            rate = Rate.at(H, w, p[None, ..., None] * np.eye(rx), all_levels=True)
            assert objective.evaluate(work, weights) == approx(rate.value, rel=1e-12)
            objective.update_gradient(work, weights)
            assert upper(work.G, users) == approx(np.triu(rate.gradient[0]), abs=1e-12)
            assert (is_weighted and weights.folds.data.any()) == (users > 100)
            objective.prepare_products(work, weights, face)
            objective.hessian_product(work, weights, face)
            want = np.triu(rate.curvature(D[None])[0])
            assert state.is_narrow == (accuracy > 1e-6)
            assert upper(face.product, users) == approx(want, abs=accuracy * np.abs(want).max())
        """,
        NUMBA_DISABLE_JIT="1",
    )
