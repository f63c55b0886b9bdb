"""The search for a schedule that keeps every on/off rule, by sums alone.

1. `newton` solves the relaxation, which is the game without those rules. That gives a bound.
2. Each car and appliance draws several candidate schedules from its relaxed plan (`loads`).
3. In cheap sweeps they propose their best replies to each candidate's totals (`participant`), and
   the root accepts those that fit together (`negotiation`). The best candidate gives a pattern.
4. `newton` solves the game with that pattern fixed (`patterns`). This is one trial.

Trials go on until the best is near the bound, or more of them do not help (`state`). `program`
runs all this as one solver. docs/mathematics.md says what the result is and is not.
"""
