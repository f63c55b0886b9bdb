"""The paper's algorithms and other first-order methods, and a player's program around them.

`program.FirstOrder` takes one player through a run:

1. `set_up`. Neighbours compare settings (`hello`), learn the shape of the graph (`discovery`), and
   derive their step sizes from bounds on the Jacobian (`tuning`, `curvature`, `steps`).
2. `stepping`. Each file in algorithms/ is one method's update, a few lines long. It gets gradients
   from an `oracle`, to which `remainder` adds the curved part of constraints. `payloads` and
   `sending` turn what it says into messages, and `asynchrony` makes them late.
3. `judging`. The players spread their largest measurements, so all decide alike (`stopping`).
   `infeasibility` looks for a Farkas certificate, and `confirmation` checks a run with samples.

All of it is arithmetic for a perfect network. `progress` holds the state that a checkpoint keeps.
"""
