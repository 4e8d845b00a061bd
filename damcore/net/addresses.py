"""Host names and sockets: what may be listened on, and what to tell others."""

import errno
import socket
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any

from damcore.cli import split_address
from damcore.errors import InputError


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def resolve(flag: str, address: str, kind: int = socket.SOCK_STREAM) -> list[tuple[Any, Any]]:
    """The family and socket address of each thing that the address means, IPv4 first."""
    try:
        found = socket.getaddrinfo(*split_address(address), type=kind)
    except (OSError, UnicodeError) as error:
        raise InputError(f"{flag} {address}: {error}. Check the host's name.") from None
    return sorted({(family, where) for family, _, _, _, where in found})


def is_loopback(flag: str, address: str) -> bool:
    return all(ip_address(where[0]).is_loopback for _, where in resolve(flag, address))


def bind(flag: str, address: str, kind: int = socket.SOCK_STREAM) -> socket.socket:
    """A bound socket, or an error that says why there can't be one."""
    family, where = resolve(flag, address, kind)[0]
    bound = socket.socket(family, kind)
    if kind == socket.SOCK_STREAM:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        bound.bind(where)
    except OSError as error:
        bound.close()
        mend = {
            errno.EADDRINUSE: "the port is in use. Stop what holds it, or choose another port",
            errno.EADDRNOTAVAIL: "this machine has no such address. Give one of its own",
        }.get(error.errno or 0, f"{error.strerror}. Choose another address")
        raise InputError(f"{flag} {address}: {mend}.") from None
    return bound


def claim_port(flag: str, address: str, add_port: Callable[[str], int]) -> str:
    """Have a gRPC server take the address, and return it with the port that it got."""
    bind(flag, address).close()  # gRPC's own error would give no cause
    try:
        return join_address(split_address(address)[0], add_port(address))
    except RuntimeError:
        raise InputError(f"{flag} {address}: the port is in use. Choose another.") from None


def reachable_address(listening: str, clock: str) -> str:
    """`listening`, with a wildcard host replaced by this machine's address toward the clock."""
    host, port = split_address(listening)
    if host not in ("0.0.0.0", "::"):
        return listening
    try:
        family, where = resolve("--clock", clock, socket.SOCK_DGRAM)[0]
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(where)  # picks a route, and sends nothing
            return join_address(probe.getsockname()[0], port)
    except (OSError, InputError):
        return join_address(socket.gethostname(), port)
