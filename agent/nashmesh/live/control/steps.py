"""The waits of the fast loop, in heartbeats, and how they add up to the promise of five.

| an overload begins when | it is noticed after | then |
| --- | --- | --- |
| a load comes on | `READING` | the home cuts its own devices, and others shed the rest |
| a load comes on, and the car that is cut was not drawing | `READING`, `OWN_CUTS` | others shed |
| only the market's meter sees it, and cuts do not work | `READING`, `OTHERS_CUTS` | all shed |
| a quiet home's battery stops | `QUIET` less `DEVICE_TIMEOUT` | borrowers give its power up |
| a lender goes quiet, and raises its own power | `QUIET` | borrowers give its spare up |

Shedding takes `SHORTEST_STEP` for each of two messages, and `ANSWER`. The rest of the five
heartbeats is left for messages to travel and for devices to follow.
"""

PROMISE = 5
READING = 1
"""A meter is read at least this often."""
DEVICE_TIMEOUT = 3
"""Without a set-point for this long, a device goes idle."""
QUIET = DEVICE_TIMEOUT + 0.2
"""Without a heartbeat for this long, a player counts as quiet. The third may be a little late."""
OWN_CUTS = 1.5
"""A home's own cuts must show at its meter within this time, or by the next reading after it."""
OTHERS_CUTS = 2.5
"""Everybody's cuts must show at the market's meter within this time."""
ANSWER = 1 / 3
"""A home waits this long for the others' offers before it sheds its part."""
SHORTEST_STEP = 0.1
"""The least time between two steps of the fast loop, however fast messages come."""
