"""Mutual TLS, or none: opens channels and ports, and checks what a caller may do."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Final

import grpc

from damcore.limits import MAX_NAME_CHARACTERS
from damcore.net import identity
from damcore.net.identity import Role
from damcore.net.options import channel_options

_TLS_FAULTS: Final = {
    "has expired": "its certificate has expired. Renew it with `damq certs --replace`.",
    "not yet valid": "its certificate is not valid yet. Check the date on both machines.",
    "CERTIFICATE_VERIFY_FAILED": "its certificate is from another CA. Use one CA on both sides.",
    "WRONG_VERSION_NUMBER": "it does not use TLS. Give --tls-dir to both sides, or to neither.",
    "Hostname Verification": "its certificate is for another role or name. Check the address.",
    "Socket closed": (
        "it hung up at once. If it is up and uses TLS, --tls-dir needs a current certificate "
        "from its CA."
    ),
}


class Security:
    def __init__(self, tls_dir: str | os.PathLike[str] | None = None) -> None:
        self.uses_tls = tls_dir is not None
        self.on_denial: Callable[[str, str], None] = lambda peer, reason: None
        if tls_dir is not None:
            from damcore.net.credentials import Credentials  # OpenSSL costs time and memory

            self._own = Credentials(Path(tls_dir))

    def check_listener(self, role: Role, name: str) -> None:
        """Refuse a certificate that callers would not take for this role and name."""
        if self.uses_tls:
            self._own.check_listener(role, name)

    def channel(self, address: str, role: Role, name: str = "") -> grpc.Channel:
        channel: grpc.Channel = self._open(grpc, address, role, name)
        return channel

    def async_channel(self, address: str, role: Role, name: str = "") -> grpc.aio.Channel:
        channel: grpc.aio.Channel = self._open(grpc.aio, address, role, name)
        return channel

    def add_port(self, server: grpc.aio.Server, address: str) -> int:
        if not self.uses_tls:
            return server.add_insecure_port(address)
        credentials = grpc.ssl_server_credentials(
            [(self._own.key, self._own.certificate)], self._own.ca, require_client_auth=True
        )
        return server.add_secure_port(address, credentials)

    def denial(self, context: Any, role: Role, names: Iterable[str] = ()) -> str | None:
        """Why the caller may not act in this role for all of these names, if it may not."""
        if not self.uses_tls:
            return None
        held = {value.decode(errors="replace") for value in context.peer_identities() or ()}
        if identity.identity_uri(role) in held:
            return None
        if role == "observer" and identity.identity_uri("operator") in held:
            return None
        wanted = list(names)
        lacking = [name for name in wanted if identity.identity_uri(role, name) not in held]
        if wanted and not lacking:
            return None
        what = f"{role} for {lacking[0][:MAX_NAME_CHARACTERS]!r}" if lacking else role
        reason = f"the certificate does not grant the role {what}. Make one with `damq certs`."
        self.on_denial(context.peer(), reason)
        return reason

    async def require(self, context: Any, role: Role, names: Iterable[str] = ()) -> None:
        if denial := self.denial(context, role, names):
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, denial)

    def _open(self, api: Any, address: str, role: Role, name: str) -> Any:
        # Spelt out, so that a host named `unix` or `dns` is not taken for a scheme.
        target, options = f"dns:///{address}", channel_options()
        if not self.uses_tls:
            return api.insecure_channel(target, options)
        options.append(("grpc.ssl_target_name_override", identity.host_name(role, name)))
        credentials = grpc.ssl_channel_credentials(
            self._own.ca, self._own.key, self._own.certificate
        )
        return api.secure_channel(target, credentials, options)


def tls_fault(details: str | None) -> str | None:
    """What gRPC's account of a failed call says about TLS, in plain words, if anything."""
    text = details or ""
    if "failed to connect" not in text:
        return None
    return next((fault for sign, fault in _TLS_FAULTS.items() if sign in text), None)
