"""The mathematics in plain NumPy. It shares nothing with the engine, and so can judge it."""
