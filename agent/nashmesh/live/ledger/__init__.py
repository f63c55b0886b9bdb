"""What a home and its chargers have drawn in each slot, and at which tariff.

`keeper` makes the entries, `registers` corrects them by a meter's counters, and `totals` adds them
up for a bill. storage/ledger_files.py keeps them.
"""
