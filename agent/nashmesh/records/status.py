"""What an agent tells observers: JSON on its status topic. No agent's answer depends on it."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from nashmesh.game.player import Sense

Ending = Literal["converged", "max_iterations", "diverged", "infeasible"]
State = Literal["starting", "running", "waiting", "done", "stopped", "failed", "offline"]


class Record(BaseModel):
    """Something that nashmesh wrote. Unknown keys are ignored, so that formats can grow."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    def __getitem__(self, key: str) -> Any:
        """The value as the JSON file has it."""
        if key not in type(self).model_fields:
            raise KeyError(key)
        return self.model_dump(include={key})[key]


class Limit(Record):
    """A shared constraint as one of its users sees it."""

    sense: Sense
    bound: float
    multiplier: float = 0.0


class Decisions(Record):
    """Sent only if the player's file says `share_decisions = true`."""

    labels: list[str]
    x: list[float]
    use: dict[str, float]
    """row·x for each shared constraint."""
    prices: dict[str, float] | None = None
    """A Cournot company's expected price in each of its markets."""
    samples: int = 0
    x_error: list[float] | None = None


class Status(Record):
    """A will, with the state `offline`, has only `player`, `state` and `instance`."""

    format: Literal[1] = 1
    player: str
    state: State
    instance: str = ""
    """New with every start of the agent's process."""
    time: float = 0.0
    """By the agent's own clock. Observers use it only to pick the latest of several runs."""
    uptime: float = 0.0
    twin: str | None = None
    """Another instance that was last seen under this player's name."""
    session: int | None = None
    """The same for all players of one run once set-up is over, and new for the next run."""
    players: int | None = None
    """How many play, once set-up is over."""
    neighbours: list[str] = Field(default_factory=list)
    waiting_for: list[str] = Field(default_factory=list)
    algorithm: str | None = None
    tolerance: float | None = None
    exact: bool = False
    iteration: int = 0
    rounds: int = 0
    messages: int = 0
    """Messages that this player had to send. Resends are counted in `counters`."""
    residual: float | None = None
    """The largest unit-free residual of any player, as last agreed."""
    constraints: dict[str, Limit] = Field(default_factory=dict)
    decisions: Decisions | None = None
    ending: Ending | None = None
    reason: str | None = None
    """Why it failed or is waiting, as a sentence."""
    exit_code: int | None = None
    counters: dict[str, int] = Field(default_factory=dict)
    """Resends, and dropped messages by cause."""
