import numpy as np
import pytest

import cvx_mimo as cm

H = cm.rayleigh(3, 2, 4, rng=0)
SPOILT = H.copy()
SPOILT[2, 1, 0] = np.nan
IDENTITIES = np.tile(np.eye(2), (3, 1, 1))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"H": SPOILT}, "H must be finite, but user 2"),
        ({"H": list(SPOILT)}, "H must be finite, but user 2"),
        ({"H": H[0]}, r"H\[None\].*H\[:, None\]"),
        ({"H": H[None]}, r"H must have shape \(users, rx, tx\)"),
        ({"H": H[:0]}, "at least one user"),
        ({"H": [H[0], H[1, :, :3]]}, "H of user 1 has tx = 3"),
        ({"H": H.astype(str)}, "H must hold numbers"),
        ({"H": np.ma.masked_invalid(SPOILT)}, "H has masked entries"),
        ({"H": 1e200 * H}, "beyond the range"),
        ({"power": -1}, "power must be finite and not negative"),
        ({"power": np.inf}, "power must be finite"),
        ({"power": None}, "power may be None only"),
        ({"power": [1, 2, 3]}, "power must be one number"),
        ({"power": 1j}, "power must hold real numbers"),
        ({"power": 1e30}, "SNR of 3.. dB"),
        ({"noise": 0}, "noise must be positive"),
        ({"noise": [1, 0, 1]}, "noise .* user 1"),
        ({"noise": [1, 1]}, "noise .* 3 users"),
        ({"noise_cov": IDENTITIES * [[[1]], [[-1]], [[1]]]}, "noise_cov of user 1"),
        ({"noise_cov": IDENTITIES, "noise": 2}, "not both"),
        ({"weights": [1, -1, 1]}, "weights .* user 1"),
        ({"user_power": [1, 1, np.nan]}, "user_power .* user 2"),
        ({"tol": 0}, "tol must be finite and positive"),
        ({"max_iters": 1.5}, "max_iters must be a whole number"),
        ({"time_limit": -1}, "time_limit"),
        ({"start": IDENTITIES[:2]}, "start must have shape"),
        ({"start": IDENTITIES * np.nan}, "start must be finite"),
        ({"algorithm": "newton"}, "algorithm must be"),
        ({"options": {"sigma": 0.1}}, "sigma"),
        ({"tolerance": 1e-3}, "tolerance"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cm.solve(**{"H": H, "power": 1.0} | arguments)
