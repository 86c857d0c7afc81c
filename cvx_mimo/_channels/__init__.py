"""Where channels come from: random draws and stored files."""
