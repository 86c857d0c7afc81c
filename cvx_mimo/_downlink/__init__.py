"""What the base station sends, and what each user then gets."""
