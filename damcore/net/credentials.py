"""Reads a `--tls-dir`, and says what is wrong with it. gRPC would only fail each handshake."""

import ssl
from contextlib import suppress
from pathlib import Path
from typing import Final

from damcore.errors import InputError
from damcore.net import identity
from damcore.net.identity import Role

_FILES: Final = (identity.CA_FILE, identity.CERTIFICATE_FILE, identity.KEY_FILE)
_HANDSHAKE_ROUNDS: Final = 4


class Credentials:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            self.ca, self.certificate, self.key = ((folder / name).read_bytes() for name in _FILES)
            self._context(ssl.PROTOCOL_TLS_CLIENT)
        except OSError as error:
            raise InputError(
                f"--tls-dir {folder}: {error}. It must hold a matching {', '.join(_FILES)}; "
                "`damq certs` makes them."
            ) from None

    def check_listener(self, role: Role, name: str) -> None:
        """Shake hands with itself in memory, and judge the certificate as a caller would."""
        there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
        listener = self._context(ssl.PROTOCOL_TLS_SERVER).wrap_bio(there, back, server_side=True)
        caller = self._context(ssl.PROTOCOL_TLS_CLIENT).wrap_bio(
            back, there, server_hostname=identity.host_name(role, name)
        )
        try:
            for end in (caller, listener) * _HANDSHAKE_ROUNDS:
                with suppress(ssl.SSLWantReadError):
                    end.do_handshake()
        except ssl.SSLCertVerificationError as error:
            is_for_another = any(word in error.verify_message for word in ("Hostname", "purpose"))
            cause = "it was made for another" if is_for_another else error.verify_message
            who, flag = (f"{role} {name!r}", f" --name {name}") if name else (role, "")
            raise InputError(
                f"--tls-dir {self._folder}: the certificate is no good for the {who}: {cause}. "
                f"Make one with `damq certs --role {role}{flag}`."
            ) from None

    def _context(self, protocol: "ssl._SSLMethod") -> ssl.SSLContext:
        ca, certificate, key = (self._folder / name for name in _FILES)
        context = ssl.SSLContext(protocol)
        context.load_verify_locations(ca)
        context.load_cert_chain(certificate, key, password="")
        return context
