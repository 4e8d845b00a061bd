"""A deployment's certificates: a folder for each process and each kind of client, under tls/."""

from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from damcore.net.identity import Role
from damq.certificates import Authority, Grant
from damq.deploy.deployment import PROGRAMS, Process


@dataclass(frozen=True)
class _ProcessGrant(Grant):
    label: str = ""

    @property
    def folder_name(self) -> str:
        return self.label


def issue(root: Path, processes: list[Process], replace: bool) -> dict[Process, Path]:
    """The authority and the keys that are already there are kept, unless `replace` renews these."""
    authority = Authority(root)
    grants = {p: _ProcessGrant(p.role, p.names, p.label) for p in processes}
    clients = [Grant(role) for role in get_args(Role) if role not in PROGRAMS]
    for grant in (*grants.values(), *clients):
        authority.issue(grant, replace=replace)
    return {process: authority.folder_of(grant) for process, grant in grants.items()}
