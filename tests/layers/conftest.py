from functools import partial

import pytest

from cvx_mimo._api import layer


@pytest.fixture
def cut_short(monkeypatch):
    """The layers take no limits, so this gives their solves one."""
    monkeypatch.setattr(layer, "Settings", partial(layer.Settings, max_iters=1))
