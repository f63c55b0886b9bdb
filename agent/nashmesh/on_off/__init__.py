"""The search for a schedule that keeps every on/off rule, by sums alone.

1. `newton` solves the relaxation, which is the game without those rules. That gives a bound.
2. Each car and appliance draws several candidate schedules from its relaxed plan (`loads`).
3. In a few cheap sweeps they take turns to make their best reply to each candidate's totals, while
   overfull periods grow dearer (`negotiation`). The best candidate gives a pattern.
4. `newton` solves the game with that pattern fixed (`patterns`). This is one trial.

Trials go on until the best is near the bound, or more of them do not help (`search`). `program`
runs all this as one solver. docs/mathematics.md says what the result is and is not.
"""
