"""Modules that were released under another name can still be imported by it."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_HOMES = {
    "protocol.outcome": "solver.outcome",
    "protocol.solver": "solver.first_order.program",
    "protocol.status": "records.status",
    "protocol.topics": "mqtt.topics",
    **{
        f"{old}.{module}": f"{new}.{module}"
        for old, new, modules in (
            ("protocol", "solver.first_order", "hello infeasibility survey tuning wiring"),
            ("runtime", "mqtt", "aiomqtt_client broker gmqtt_client local_broker"),
            ("runtime", "mqtt", "permissions transport"),
            ("runtime", "simulation", "faults lockstep virtual_network"),
            ("runtime", "storage", "checkpoints state_folder"),
        )
        for module in modules.split()
    },
}


class Forwarder:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        moved = name.startswith("nashmesh.") and name.removeprefix("nashmesh.") in _HOMES
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default will do, since `exec_module` replaces it."""

    def exec_module(self, module: ModuleType) -> None:
        home = _HOMES[module.__name__.removeprefix("nashmesh.")]
        sys.modules[module.__name__] = importlib.import_module(f"nashmesh.{home}")
