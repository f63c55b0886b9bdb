"""The `[solver]` and `[broker]` tables, which flags and environment variables override."""

from nashmesh.settings.broker import DEFAULT_RUN_ID, BrokerSettings, new_run_id
from nashmesh.settings.solver import ALGORITHM_NAMES, AlgorithmName, Batch, Settings, StepSizes
from nashmesh.settings.table import Positive, Table

__all__ = [
    "ALGORITHM_NAMES",
    "DEFAULT_RUN_ID",
    "AlgorithmName",
    "Batch",
    "BrokerSettings",
    "Positive",
    "Settings",
    "StepSizes",
    "Table",
    "new_run_id",
]
