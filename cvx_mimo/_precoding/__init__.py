"""Linear precoders."""
