"""The public calls on arrays, and the types that they return."""
