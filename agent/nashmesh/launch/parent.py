"""Starting the parent of a local run's agents. This loads no library, so it can come first."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def allow_many_files() -> None:
    """Each player needs a few descriptors, and the usual soft limit is low."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 65536 if hard == resource.RLIM_INFINITY else min(hard, 65536)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


@contextmanager
def agents_parent() -> Iterator["subprocess.Popen[bytes]"]:
    allow_many_files()
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "nashmesh.launch.agents"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        if process.returncode is None:  # it never got a plan
            process.kill()
            process.communicate()
