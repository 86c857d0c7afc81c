"""Everything that turns a `Problem` into a `Solution`. Start at `router.py`."""
