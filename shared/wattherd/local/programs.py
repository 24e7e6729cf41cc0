"""Finds Mosquitto and Redis: on PATH, else conda-forge's builds in the user's cache."""

import asyncio
import fcntl
import os
import shutil
import sys
from pathlib import Path

from platformdirs import user_cache_path

from wattherd.domain.errors import SetupError

_INSTALL_HINTS = {
    "darwin": "brew install mosquitto redis",
    "linux": "sudo apt install mosquitto redis-server (or your distribution's equivalent)",
}


def find_program(name: str, package: str | None = None) -> Path:
    """The program's path, installing conda-forge's `package` first if need be."""
    system = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    if found := shutil.which(name, path=os.pathsep.join(system)):
        return Path(found)
    package = package or name
    prefix = user_cache_path("wattherd", ensure_exists=True) / package
    complete = prefix / ".complete"
    with (prefix.parent / f"{package}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not complete.exists():
            print(f"Installing {package} from conda-forge into {prefix}", file=sys.stderr)
            try:
                asyncio.run(_install(package, prefix))
            except Exception as error:
                hint = _INSTALL_HINTS.get(sys.platform, "your system's package manager")
                raise SetupError(
                    f"{name} is not on PATH, and installing it failed: {error}\n"
                    f"Install the servers with: {hint}"
                ) from None
            complete.touch()
    if found := shutil.which(name, path=os.pathsep.join([f"{prefix}/bin", f"{prefix}/sbin"])):
        return Path(found)
    raise SetupError(f"{name} is missing from {prefix}; delete that folder and try again")


async def _install(package: str, prefix: Path) -> None:
    from rattler import VirtualPackage, install, solve

    records = await solve(["conda-forge"], [package], virtual_packages=VirtualPackage.detect())
    await install(records, prefix, show_progress=False)
