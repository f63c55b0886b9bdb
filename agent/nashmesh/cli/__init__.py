"""The `nashmesh` command.

Each subcommand is the `command` of the module with its name, and is imported only when it is asked
for. A `NashmeshError` from any of them becomes one line on standard error, and an exit code.
"""

import atexit
import gc
import importlib
import keyword
import os
import sys
import traceback
from types import ModuleType
from typing import TYPE_CHECKING

import click

from nashmesh import __version__, logs
from nashmesh.errors import NashmeshError

if TYPE_CHECKING:
    from subprocess import Popen

COMMANDS = (
    "run",
    "simulate",
    "split",
    "agent",
    "example",
    "check",
    "verify",
    "compare",
    "watch",
    "report",
    "import",
    "serve",
    "meters",
    "chargers",
    "announce",
    "backtest",
    "bills",
)
CRASHED, INTERRUPTED = 70, 130


def started_parent(ctx: click.Context) -> "Popen[bytes]":
    """The parent of the agents' processes, which lasts as long as the command."""
    from nashmesh.launch.parent import agents_parent

    if "parent" not in ctx.meta:
        ctx.meta["parent"] = ctx.with_resource(agents_parent())
    parent: Popen[bytes] = ctx.meta["parent"]
    return parent


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = f"{cmd_name}_" if keyword.iskeyword(cmd_name) else cmd_name
        command: click.Command = importlib.import_module(f"nashmesh.cli.{module}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        only_asking = ctx.resilient_parsing or not set(args).isdisjoint(ctx.help_option_names)
        if args[0] in ("run", "serve") and len(args) > 1 and not only_asking:
            started_parent(ctx)  # it imports its libraries while we import ours
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except NashmeshError as error:
            message, code = str(error), error.exit_code
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            message, code = f"{place}{error.strerror or error}", 2
        except MemoryError:
            message, code = "out of memory: the game or its data is too large for this machine", 2
        except KeyboardInterrupt:
            message, code = "interrupted", INTERRUPTED
        except (click.ClickException, click.exceptions.Exit, click.Abort):
            raise
        except Exception:  # a bug: Python's own exit code, 1, would read as a finished run
            message, code = f"nashmesh has crashed\n{traceback.format_exc()}", CRASHED
        logs.report_failure(message)
        raise click.exceptions.Exit(code)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def cli() -> None:
    """Find the equilibrium of players who share limited capacity, with no coordinator.

    \b
    Try:  nashmesh example market > market.toml
          nashmesh run market.toml
    Or:   nashmesh example community --out .
          nashmesh simulate community.toml
    """


def _without_pydantic_plugins() -> None:
    """A plugin would see every player's costs, and just looking for one costs an agent 3 MB."""
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    loader = ModuleType("pydantic.plugin._loader")
    vars(loader)["get_plugins"] = tuple
    sys.modules.setdefault(loader.__name__, loader)


def main() -> None:
    _without_pydantic_plugins()
    # Before NumPy loads: a thread pool in each agent only costs memory and changes rounding.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # spares the last collection, which would only delay the exit
    logs.configure()
    cli(prog_name="nashmesh")
