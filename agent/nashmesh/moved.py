"""Whatever was released under another name can still be imported by it.

`MOVED` is the one table, with rows "old.module": "new.module" and "old.module:Old": "new:New".
An old module is the very same object as its successor, and its old names are looked up on demand.
"""

# ruff: noqa: E501 (a row of the table reads best on one line)

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from functools import partial
from importlib.abc import InspectLoader
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType, ModuleType

MOVED = {
    "algorithms": "first_order.algorithms",
    "algorithms.code_oracle": "first_order.code_oracle",
    "algorithms.convexity": "first_order.convexity",
    "algorithms.curvature": "first_order.curvature",
    "algorithms.definition": "first_order.algorithms.definition",
    "algorithms.guard": "first_order.backtracking",
    "algorithms.guard:Caution": "first_order.backtracking:BacktrackingState",
    "algorithms.guard:Guard": "first_order.backtracking:Backtracking",
    "algorithms.iteration": "first_order.algorithms.iteration",
    "algorithms.newton": "newton",
    "algorithms.newton.elimination": "newton.elimination",
    "algorithms.newton.elimination:Elimination": "newton.elimination:KktSystem",
    "algorithms.newton.elimination:Structure": "newton.elimination:KktStructure",
    "algorithms.newton.linear": "newton.linear",
    "algorithms.newton.prices": "newton.schur",
    "algorithms.newton.prices:PriceSystem": "newton.schur:SchurSystem",
    "algorithms.newton.problem": "newton.problem",
    "algorithms.newton.problem:Problem": "newton.problem:QuadraticProgram",
    "algorithms.newton.rules": "newton.rules",
    "algorithms.newton.rules:MEMORY": "newton.tolerances:STALL_ITERATIONS",
    "algorithms.newton.rules:ROOMS": "newton.rules:STEP_LENGTHS",
    "algorithms.newton.rules:least_left": "newton.rules:residuals_kept",
    "algorithms.newton.rules:room_levels": "newton.rules:step_levels",
    "algorithms.newton.scales": "newton.scales",
    "algorithms.newton.scales:Guess": "newton.scales:ScaleEstimate",
    "algorithms.newton.step": "newton.step",
    "algorithms.newton.step:Part": "newton.step:LocalProblem",
    "algorithms.newton.step:Step": "newton.step:NewtonStep",
    "algorithms.newton.step:damping": "newton.step:dual_regularisation",
    "algorithms.oracle": "first_order.oracle",
    "algorithms.oracle:Tally": "first_order.oracle:SampleStatistics",
    "algorithms.probing": "first_order.jacobian",
    "algorithms.probing:offer": "first_order.jacobian:probe_point",
    "algorithms.spfb": "first_order.algorithms.spfb",
    "algorithms.spprg": "first_order.algorithms.spprg",
    "algorithms.spprg_edge": "first_order.algorithms.spprg_edge",
    "algorithms.sprg": "first_order.algorithms.sprg",
    "algorithms.steps": "first_order.steps",
    "algorithms.stopping": "first_order.stopping",
    "algorithms.stopping:Gauge": "first_order.stopping:Measurements",
    "algorithms.stopping:OwnYardstick": "first_order.stopping:PerVariableScale",
    "algorithms.stopping:Yardstick": "first_order.stopping:CommonScale",
    "algorithms.supervision": "first_order.own_algorithm",
    "algorithms.two_step": "first_order.algorithms.two_step",
    "analysis": "checking",
    "analysis.central": "checking.central",
    "analysis.choice": "checking.choice",
    "analysis.community": "report.community",
    "analysis.community:Group": "report.community:GroupSummary",
    "analysis.comparison": "experiments.traces",
    "analysis.convex": "checking.convex",
    "analysis.economics": "report.profits",
    "analysis.exports": "report.exports",
    "analysis.figure": "experiments.figure",
    "analysis.interior_point": "checking.interior_point",
    "analysis.interior_point:ACCURACY": "checking.tolerances:ACCURACY",
    "analysis.multipliers": "checking.multipliers",
    "analysis.observer": "report.observer",
    "analysis.observer:Board": "report.observer:StatusTable",
    "analysis.overview": "report.overview",
    "analysis.overview:Series": "report.overview:ResidualHistory",
    "analysis.polyhedron": "checking.polyhedron",
    "analysis.potential": "checking.potential",
    "analysis.properties": "checking.properties",
    "analysis.slips": "checking.gradient_check",
    "analysis.slips:require_no_slips": "checking.gradient_check:require_matching_gradients",
    "analysis.strata": "checking.latin_hypercube",
    "analysis.verification": "checking.verification",
    "analysis.web": "report.web",
    "analysis.whole": "checking.whole_game",
    "analysis.whole:Row": "checking.whole_game:ConstraintRow",
    "checking.comparison": "experiments.traces",
    "checking.comparison:uniform_steps": "experiments.uniform_steps:uniform_steps",
    "cli.display:Progress": "cli.display:ProgressDisplay",
    "cli.meters:Meters": "simulation.site.simulated_home:SimulatedHome",
    "config.data": "data",
    "config.data.cells": "data.cells",
    "config.data.footers": "data.footers",
    "config.data.mixtures": "data.long_format",
    "config.data.plain_copies": "data.plain_copies",
    "config.data.player_tables": "config.player_tables",
    "config.data.sheets": "data.sheets",
    "config.data.stamps": "data.stamps",
    "config.data.timelines": "data.timelines",
    "config.data.times": "data.times",
    "config.data.workbooks": "data.workbooks",
    "config.documents:Problem": "config.documents:DocumentError",
    "config.kinds.base:Luggage": "config.kinds.base:CopyOptions",
    "config.kinds.base:Tree": "config.kinds.base:TreeTable",
    "config.kinds.cournot:Market": "config.kinds.cournot:CournotMarket",
    "config.kinds.market:OwnerFile": "config.kinds.market:MarketPlayerFile",
    "config.kinds.market_tables:Owner": "config.kinds.market_tables:MarketPlayer",
    "config.laws:Picking": "data.keys:RowSelection",
    "config.laws:Timing": "data.keys:Timing",
    "config.spreadsheets": "data.spreadsheets",
    "deploy.bundle:Wishes": "deploy.bundle:DeployOptions",
    "devices.base:Equipment": "devices.base:DeviceModel",
    "devices.program:Program": "devices.program:ProgramBuilder",
    "game.player:Reading": "game.player:Dependency",
    "integrations.ocpp.configuration:Endpoint": "endpoint:Endpoint",
    "integrations.ocpp.session:SavedSessions": "integrations.ocpp.saved:SavedSessions",
    "live.announcing": "live.io.announcing",
    "live.batch": "live.agreement.batch",
    "live.dispatch": "live.control.dispatch",
    "live.eligibility": "live.agreement.eligibility",
    "live.fast_loop": "live.control.fast_loop",
    "live.folder": "live.io.folder",
    "live.group_formation": "live.agreement.group_formation",
    "live.heartbeats": "live.control.heartbeats",
    "live.heartbeats:DEVICE_TIMEOUT": "live.control.steps:DEVICE_TIMEOUT",
    "live.home": "live.model.home",
    "live.inputs": "live.model.inputs",
    "live.journal": "live.io.journal",
    "live.knowledge": "live.model.knowledge",
    "live.market_data": "live.model.market_data",
    "live.membership": "live.agreement.membership",
    "live.metering": "live.control.metering",
    "live.muster": "live.agreement.group_formation",
    "live.muster:Clocks": "live.agreement.group_formation:ClockOffsets",
    "live.muster:Muster": "live.agreement.group_formation:GroupFormation",
    "live.news": "live.model.news",
    "live.planner": "live.agreement.planner",
    "live.planner:Shown": "live.agreement.planner:PublishedPlan",
    "live.pooling": "live.agreement.pooling",
    "live.promise": "live.agreement.two_phase_commit",
    "live.promise:Keeper": "live.agreement.two_phase_commit:TwoPhaseCommit",
    "live.rehearsal": "simulation.site.rehearsal",
    "live.relays": "live.control.relays",
    "live.reports": "live.io.reports",
    "live.reports:Reports": "live.io.reports:StatusReport",
    "live.routing": "live.io.routing",
    "live.service": "live.io.service",
    "live.shedding": "live.control.shedding",
    "live.simulated_home": "simulation.site.simulated_home",
    "live.targets": "live.model.targets",
    "live.two_phase_commit": "live.agreement.two_phase_commit",
    "mqtt.parcels": "mqtt.large_documents",
    "protocol.hello": "first_order.hello",
    "protocol.infeasibility": "first_order.infeasibility",
    "protocol.link:Position": "protocol.link:StreamPosition",
    "protocol.outcome": "solver.outcome",
    "protocol.patience": "protocol.retry_timer",
    "protocol.patience:Patience": "protocol.retry_timer:RetryTimer",
    "protocol.pieces:Puzzle": "protocol.pieces:Reassembler",
    "protocol.solver": "first_order.program",
    "protocol.status": "records.status",
    "protocol.survey": "first_order.discovery",
    "protocol.topics": "mqtt.topics",
    "protocol.tuning": "first_order.tuning",
    "protocol.wiring": "first_order.payloads",
    "records.live:Reading": "records.live:MarketReading",
    "records.schema:Named": "records.schema:ByName",
    "records.status:Clock": "records.status:MarketClock",
    "records.status:Growing": "records.status:SparseRecord",
    "report.figure": "experiments.figure",
    "runtime.agents": "launch.agents",
    "runtime.agents:Plan": "launch.agents:LaunchPlan",
    "runtime.aiomqtt_client": "mqtt.aiomqtt_client",
    "runtime.announcer": "runtime.status_publisher",
    "runtime.announcer:Announcer": "runtime.status_publisher:StatusPublisher",
    "runtime.broker": "mqtt.broker",
    "runtime.checkpoints": "storage.checkpoints",
    "runtime.faults": "simulation.faults",
    "runtime.gmqtt_client": "mqtt.gmqtt_client",
    "runtime.launcher": "launch.launcher",
    "runtime.launcher:allow_many_files": "launch.parent:allow_many_files",
    "runtime.local_broker": "mqtt.local_broker",
    "runtime.lockstep": "simulation.lockstep",
    "runtime.parent": "launch.parent",
    "runtime.permissions": "mqtt.permissions",
    "runtime.serving": "live.io.service",
    "runtime.state_folder": "storage.state_folder",
    "runtime.switchboard": "live.io.routing",
    "runtime.switchboard:Switchboard": "live.io.routing:TopicRouter",
    "runtime.transport": "mqtt.transport",
    "runtime.virtual_network": "simulation.virtual_network",
    "simulation.faults:Saboteur": "simulation.faults:FaultInjector",
    "solver.base:Progress": "solver.base:SolverProgress",
    "solver.base:Standing": "solver.base:SolverView",
    "solver.base:Trail": "solver.base:HistoryPoint",
    "solver.choice": "methods",
    "solver.first_order": "first_order",
    "solver.first_order.averaging": "first_order.averaging",
    "solver.first_order.hello": "first_order.hello",
    "solver.first_order.hello:Hello": "first_order.hello:FirstOrderHello",
    "solver.first_order.infeasibility": "first_order.infeasibility",
    "solver.first_order.infeasibility:inquest_due": "first_order.infeasibility:feasibility_test_due",
    "solver.first_order.program": "first_order.program",
    "solver.first_order.progress": "first_order.progress",
    "solver.first_order.progress:Progress": "first_order.progress:FirstOrderProgress",
    "solver.first_order.progress:Rehearsal": "first_order.progress:Confirmation",
    "solver.first_order.progress:Window": "first_order.progress:AveragingWindow",
    "solver.first_order.rehearsal": "first_order.confirmation",
    "solver.first_order.rehearsal:bears_out": "first_order.confirmation:confirms",
    "solver.first_order.survey": "first_order.discovery",
    "solver.first_order.survey:survey": "first_order.discovery:discover",
    "solver.first_order.tuning": "first_order.tuning",
    "solver.first_order.wiring": "first_order.payloads",
    "solver.first_order.wiring:Wiring": "first_order.payloads:PayloadLayout",
    "solver.markets:discreet": "solver.markets:shared_with_others",
    "solver.newton": "newton",
    "solver.newton.census": "newton.census",
    "solver.newton.diagnosis": "newton.diagnosis",
    "solver.newton.hello": "newton.hello",
    "solver.newton.hello:Hello": "newton.hello:NewtonHello",
    "solver.newton.line": "newton.sum_channel",
    "solver.newton.line:Line": "newton.sum_channel:SumChannel",
    "solver.newton.line:wire": "newton.sum_channel:lay_out_sums",
    "solver.newton.path": "newton.path",
    "solver.newton.path:Follower": "newton.path:PathFollower",
    "solver.newton.path:Path": "newton.path:CentralPath",
    "solver.newton.path:Report": "newton.path:EvaluatedPoint",
    "solver.newton.program": "newton.program",
    "solver.newton.progress": "newton.progress",
    "solver.newton.progress:Progress": "newton.progress:NewtonProgress",
    "solver.newton.progress:Snapshot": "newton.progress:HistoryEntry",
    "solver.newton.scaling": "newton.scaling",
    "solver.newton.seat": "newton.standard_form",
    "solver.newton.seat:Seat": "newton.standard_form:StandardForm",
    "solver.sums": "newton.sums",
    "solver.sums.channels": "newton.sums.rings",
    "solver.sums.channels:Channel": "newton.sums.rings:RingLayout",
    "solver.sums.fixed_point": "newton.sums.fixed_point",
    "solver.sums.fixed_point:NEARLY_ONE": "newton.sums.fixed_point:SCALED_PAIR",
    "solver.sums.fixed_point:ROUGHLY_ONE": "newton.sums.fixed_point:SCALED_ROW",
    "solver.sums.masks": "newton.sums.masks",
    "solver.sums.sweeps": "newton.sums.sweeps",
    "solver.sums.sweeps:WIRING": "newton.sums.sweeps:SUM_LAYOUT",
    "solver.sums.sweeps:Wiring": "newton.sums.sweeps:SumLayout",
    "solver.sums.tree": "newton.sums.tree",
    "storage.live_folder": "live.io.folder",
}


def _renamed_by_module() -> dict[str, dict[str, str]]:
    """For each of today's modules, the names that it has lost, and where each is now."""
    renamed: dict[str, dict[str, str]] = {}
    for old, new in MOVED.items():
        module, _, name = old.partition(":")
        if name:
            renamed.setdefault(f"nashmesh.{MOVED.get(module, module)}", {})[name] = new
    return renamed


_RENAMED = _renamed_by_module()


def _by_old_name(module: str, name: str) -> object:
    if name not in _RENAMED[module]:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    home, _, new_name = _RENAMED[module][name].partition(":")
    return getattr(importlib.import_module(f"nashmesh.{home}"), new_name)


class _LoaderWithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_by_old_name, self.name)


class _AliasLoader:
    def __init__(self, successor: str) -> None:
        self._successor = successor

    def create_module(self, spec: ModuleSpec) -> None:
        """The default will do, since `exec_module` replaces it."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._successor)

    def get_code(self, name: str) -> CodeType | None:
        """For `python -m` with the old name."""
        spec = importlib.util.find_spec(self._successor)
        assert spec is not None and isinstance(spec.loader, InspectLoader)
        return spec.loader.get_code(self._successor)


class Forwarder:
    """A finder for the front of `sys.meta_path`."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package == "nashmesh" and module in MOVED:
            return ModuleSpec(name, _AliasLoader(f"nashmesh.{MOVED[module]}"))  # type: ignore[arg-type]
        spec = PathFinder.find_spec(name, path) if name in _RENAMED else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _LoaderWithOldNames(name, spec.loader.path)
        return spec
