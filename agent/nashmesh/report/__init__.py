"""Showing a run: the overview behind the terminal, the pages, the plots and the exports."""
