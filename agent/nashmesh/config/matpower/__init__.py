"""MATPOWER cases, as market games."""
