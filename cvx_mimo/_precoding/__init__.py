"""Linear precoders for many draws at once.

Channels are whitened, ``(draws, tones, users, rx, tx)``. Powers are ``(draws,)`` and weights ``(draws, users)``.
Precoders are ``(draws, tones, users, tx, rx)``, with zeros for unused columns. What concerns one tone alone takes each
tone as a draw. Under a total power no loop runs over the draws.
"""
