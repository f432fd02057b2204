"""Loads the sync module and calls it as Portage does, with stand-ins for what it imports.

Usage: call_sync_module.py MODULES FUNCTION LOCATION
"""

import importlib
import shutil
import sys
from types import SimpleNamespace


class SyncBase:
    def __init__(self, bin_command, bin_pkg):
        self.bin_command = shutil.which(bin_command)

    def _kwargs(self, kwargs):
        self.repo = kwargs["options"]["repo"]
        self.settings = kwargs["options"].get("settings")


modules, function, location = sys.argv[1:]
sys.path.insert(0, modules)
sys.modules["portage.sync.syncbase"] = SimpleNamespace(SyncBase=SyncBase)
sys.modules["portage.sync.config_checks"] = SimpleNamespace(CheckSyncConfig=object)
sys.modules["portage.util"] = SimpleNamespace(writemsg_level=lambda text, **_: print(text, end=""))

(spec,) = importlib.import_module("deltafs").module_spec["provides"].values()
assert spec["name"] == "deltafs" and function in spec["functions"]
assert spec.keys() >= {"description", "func_desc", "validate_config", "module_specific_options"}
module = getattr(importlib.import_module("deltafs." + spec["sourcefile"]), spec["class"])()

options = {"repo": SimpleNamespace(name="gentoo", location=location)}
if function == "sync":
    # With usersync, Portage offers the tree's owner, whom root's daemon does not obey.
    options.update(settings={"PORTAGE_CONFIGROOT": "/"}, spawn_kwargs={"uid": 250, "gid": 250})
print("returned", getattr(module, function)(options=options))
