"""Runs the deltafs command for Portage. deltafs reads repos.conf itself."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import subprocess
import sys

from portage.sync.syncbase import SyncBase
from portage.util import writemsg_level

# Every build asks for the version, so a stuck daemon must not hold it up.
_STATUS_TIMEOUT = 10
_FAILED = (1, False)
_MAX_LINE = 1024
# cron's PATH lacks the first two, where make install puts the command.
_USUAL_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class DeltafsSync(SyncBase):
    """Syncs by switching a mount, and writes nothing to the location."""

    short_desc = "Update a repository that deltafs mounts"

    @staticmethod
    def name() -> str:
        return "DeltafsSync"

    def __init__(self) -> None:
        super().__init__("deltafs", "sys-fs/deltafs")
        self.bin_command = self.bin_command or _find_command()

    def sync(self, **kwargs) -> tuple[int, bool]:
        """Return (exit code, whether the tree changed), once the new tree is visible."""
        self._kwargs(kwargs)
        # has_bin would also set up a staging area inside the read-only location.
        if self.bin_command is None:
            writemsg_level("!!! deltafs is not installed: emerge sys-fs/deltafs\n", noiselevel=-1)
            return _FAILED
        before = self._status()
        # A reload applies changed settings, as Portage's own modules do at each sync.
        # If they are refused, the old ones may trust a key that has been replaced.
        if not self._prepare("mount" if before is None else "reload"):
            return _FAILED
        result = self._run("sync", "--json")
        # A mirror past max-age is an error, and has a report as well.
        report = json.loads(result.stdout) if result.stdout else {}
        if not report.get("version"):
            return result.returncode or 1, _version(self._status()) != _version(before)
        # A mount with an interval syncs as part of a reload with another source.
        if before is not None and before["version"] != report["version"]:
            report.update(changed=True, previous=before["version"])
            if after := self._status():
                report.update(fetched=after["bytes_fetched"], reused=after["bytes_reused"])
        writemsg_level(f">>> {_describe(report, before is None)}\n")
        return result.returncode, before is None or report["changed"]

    def retrieve_head(self, **kwargs) -> tuple[int, str | bool]:
        """Return (0, the tree's commit, or else its version), without using the network."""
        self._kwargs(kwargs)
        status = self._status() if self.bin_command else None
        if status and status["format"] == "git":
            return os.EX_OK, status["id"]
        stamp = os.path.join(self.repo.location, "metadata", "timestamp.commit")
        with contextlib.suppress(OSError, IndexError), open(stamp, encoding="utf-8", errors="replace") as file:
            return os.EX_OK, file.readline(_MAX_LINE).split()[0]
        return (os.EX_OK, status["version"]) if status else _FAILED

    def _status(self) -> dict | None:
        """Return the mount's status, or None if no daemon answers."""
        command = [self.bin_command, "status", "--json", self.repo.location]
        try:
            result = subprocess.run(command, capture_output=True, timeout=_STATUS_TIMEOUT, check=True)
        except subprocess.SubprocessError:
            return None
        return json.loads(result.stdout)

    def _prepare(self, command: str) -> bool:
        """Mount or reload. A reload that goes well shows only its warnings."""
        result = self._run(command, quiet=command == "reload")
        succeeded = result.returncode == os.EX_OK
        for line in (result.stderr or b"").decode(errors="replace").splitlines():
            if not succeeded or line.startswith("deltafs: warning: "):
                writemsg_level(f"{line}\n", noiselevel=-1)
        return succeeded

    def _run(self, *args: str, quiet: bool = False) -> subprocess.CompletedProcess[bytes]:
        # spawn_kwargs would drop to the owner of the tree's files, who can neither
        # mount nor command root's daemon.
        sys.stdout.flush()
        return subprocess.run(
            [self.bin_command, *args, self.repo.location],
            env={**os.environ, "PORTAGE_CONFIGROOT": self.settings["PORTAGE_CONFIGROOT"]},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            # Standard output is as in Portage's own modules, and spares cron a mail.
            stderr=subprocess.PIPE if quiet else sys.__stdout__,
            check=False,
        )


def _find_command() -> str | None:
    """Look where PATH does not: in the usual places, and behind mount(8)'s link."""
    helper = shutil.which("mount.deltafs", path=_USUAL_PATH)
    beside = [os.path.dirname(os.path.realpath(helper))] if helper else []
    return shutil.which("deltafs", path=os.pathsep.join([*beside, _USUAL_PATH]))


def _version(status: dict | None) -> str | None:
    return status["version"] if status else None


def _describe(report: dict, mounted: bool) -> str:
    version = _printable(report["version"])
    if report["changed"]:
        return (
            f"Updated from {_printable(report.get('previous', ''))} to {version}: "
            f"{report['fetched']:,} bytes fetched, {report['reused']:,} reused"
        )
    if report["pinned"]:
        return f"Unchanged: pinned to {version} until deltafs unpin"
    if mounted:
        return f"Mounted {version}"
    return f"Unchanged: still at {version}" if report.get("error") else f"Unchanged: {version} is current"


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)
