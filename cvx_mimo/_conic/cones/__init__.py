"""One class for each kind of cone. base.py says what each must offer."""
