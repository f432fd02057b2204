"""Portage sync module for repositories that deltafs mounts: sync-type = deltafs."""

from portage.sync.config_checks import CheckSyncConfig

_DESCRIPTION = "Updates a repository that deltafs mounts."

module_spec = {
    "name": "deltafs",
    "description": _DESCRIPTION,
    "provides": {
        "deltafs-module": {
            "name": "deltafs",
            "sourcefile": "deltafs",
            "class": "DeltafsSync",
            "description": _DESCRIPTION,
            "functions": ["sync", "retrieve_head"],
            "func_desc": {
                "sync": "Mounts the repository if need be, and updates it",
                "retrieve_head": "Returns the commit of the mounted tree",
            },
            "validate_config": CheckSyncConfig,
            "module_specific_options": ("sync-deltafs-options",),
        }
    },
}
