"""The published methods, as their authors defined them. They are baselines, and solve only the plain sum rate."""
