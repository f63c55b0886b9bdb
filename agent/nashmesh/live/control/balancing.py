"""A battery makes up for the errors of its home's forecast, where imports cost a fee.

If it only followed its plan, it would export what the home turns out not to need, and charge from
the grid under a cloud. So a home that is planned to import does not export, and the reverse, and
one that is planned to do neither stays at 0. The next plan counts in the energy that this moves.
"""

from collections.abc import Mapping, Sequence

from nashmesh.devices.flows import Flow
from nashmesh.live.control.dispatch import HOME, Control, drawn

_NO_FLOW = 1e-3  # of a store's power; a planned net power below this counts as 0


def balanced(
    controls: Sequence[Control],
    planned_net: float,
    load: float,
    room: Mapping[str, float],
    extra_energy: Mapping[str, float],
    hours: float,
) -> Sequence[Control]:
    """Adjust the stores so that the home's net power follows its plan, within `room`.

    `load` is what the meter shows beside the devices. `extra_energy` is what each device has drawn
    beyond its plans, and `hours` is a slot's length.
    """
    powers = {one.variable: one.planned for one in controls}
    stores: dict[str, list[tuple[Control, Flow]]] = {}
    for one in controls:
        if one.store:
            stores.setdefault(one.variable[0], []).append((one, one.store))
    for device, own in stores.items():
        net, rated = load + drawn(controls, powers, HOME), max(flow.most for _, flow in own)
        if net * planned_net > 0 and abs(planned_net) > _NO_FLOW * rated:
            break
        spare = [
            (most - drawn(controls, powers, market)) / weight
            for market, most in room.items()
            if (weight := own[0][0].weights.get(market, 0.0)) > 0
        ]
        power = sum(one.planned for one, _ in own) + min(-net, max(min(spare, default=-net), 0.0))
        for one, flow in own:
            left = (flow.store or 0.0) - flow.sign * extra_energy.get(device, 0.0)
            most = max(min(flow.most, left / hours), abs(one.planned))
            powers[one.variable] = flow.sign * min(max(flow.sign * power, 0.0), most)
    return [one._replace(planned=powers[one.variable]) if one.store else one for one in controls]
