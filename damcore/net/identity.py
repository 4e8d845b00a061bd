"""How a certificate spells a role and the names that it may use."""

from hashlib import sha256
from typing import Final, Literal
from urllib.parse import quote

Role = Literal["clock", "server", "agent", "submitter", "subscriber", "observer", "operator"]

CA_FILE: Final = "ca.pem"
CERTIFICATE_FILE: Final = "cert.pem"
KEY_FILE: Final = "key.pem"


def identity_uri(role: Role, name: str | None = None) -> str:
    """The URI that grants a role for one member's name, or with None for every name."""
    return f"damq://{role}/{'*' if name is None else quote(name, safe='')}"


def host_name(role: Role, name: str | None = "") -> str:
    """The DNS name that a listener must prove at any address.

    With no name it stands for some member in that role, and with None for every one.
    """
    if name is None:
        return f"*.{role}.damq"
    return f"{sha256(name.encode()).hexdigest()[:32]}.{role}.damq" if name else f"{role}.damq"
