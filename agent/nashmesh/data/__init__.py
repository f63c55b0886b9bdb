"""Data files, as spreadsheets, meters and exchanges export them. Imported only when one is read."""
