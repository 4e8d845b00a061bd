"""Mutual TLS, or none: opens channels and ports, and checks what a caller may do."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import grpc

from damcore.errors import InputError
from damcore.net import identity
from damcore.net.identity import Role
from damcore.net.options import channel_options


class Security:
    def __init__(self, tls_dir: str | os.PathLike[str] | None = None) -> None:
        self.uses_tls = tls_dir is not None
        if tls_dir is not None:
            self._ca, self._certificate, self._key = _read_credentials(Path(tls_dir))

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
            [(self._key, self._certificate)], self._ca, require_client_auth=True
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
        what = f"{role} for {lacking[0]!r}" if lacking else role
        return f"the certificate does not grant the role {what}. Make one with `damq certs`."

    async def require(self, context: Any, role: Role, names: Iterable[str] = ()) -> None:
        if denial := self.denial(context, role, names):
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, denial)

    def _open(self, api: Any, address: str, role: Role, name: str) -> Any:
        # Spelt out, so that a host named `unix` or `dns` is not taken for a scheme.
        target, options = f"dns:///{address}", channel_options()
        if not self.uses_tls:
            return api.insecure_channel(target, options)
        options.append(("grpc.ssl_target_name_override", identity.host_name(role, name)))
        credentials = grpc.ssl_channel_credentials(self._ca, self._key, self._certificate)
        return api.secure_channel(target, credentials, options)


def _read_credentials(folder: Path) -> list[bytes]:
    import ssl

    paths = [folder / n for n in (identity.CA_FILE, identity.CERTIFICATE_FILE, identity.KEY_FILE)]
    try:
        contents = [path.read_bytes() for path in paths]
        # gRPC would only fail each handshake, without saying why.
        check = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        check.load_verify_locations(paths[0])
        check.load_cert_chain(paths[1], paths[2], password="")
    except OSError as error:
        raise InputError(
            f"--tls-dir {folder}: {error}. It must hold a matching "
            f"{', '.join(path.name for path in paths)}; `damq certs` makes them."
        ) from None
    return contents
