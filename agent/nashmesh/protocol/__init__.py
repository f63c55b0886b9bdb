"""Makes a bad network look perfect to any program. It knows bytes, and no games."""
