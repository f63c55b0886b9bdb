"""Makes a bad network look perfect to any program. This package knows bytes, and no games.

A program (`rounds`) yields rounds: send these payloads, then wait for those. A `Node` runs it.
Each neighbour has a `Link`, a numbered stream in both directions, on which the receiver asks again
for what it lacks (`retry_timer`). Large payloads travel in `pieces`.

A sender keeps each payload until the receiver's checkpoint has passed it (`ledger`). So an agent
that crashes replays from its checkpoint, hears the same payloads, and computes the same bits.
There is no I/O here: frames and the time go in, and frames and checkpoints come out.
"""
