"""The paper's algorithms and other first-order methods, and a player's program around them.

`program.FirstOrder` takes one player through a run:

1. Set-up. Neighbours compare settings (`hello`), learn the shape of the graph (`discovery`), and
   derive their step sizes from bounds on the Jacobian (`tuning`, `curvature`, `steps`).
2. Iterations. Each file in algorithms/ is one method's update, a few lines long. It gets gradients
   from an `oracle`, and `payloads` turns what it says into messages.
3. Stopping. The players spread their largest measurements, so all decide alike (`stopping`).
   `infeasibility` looks for a Farkas certificate, and `confirmation` checks a run with samples.

All of it is arithmetic for a perfect network. `progress` holds the state that a checkpoint keeps.
"""
