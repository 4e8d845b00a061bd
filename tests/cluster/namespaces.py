"""Several hosts on one machine: network namespaces that are made and removed here. Needs root."""

import json
import secrets
import subprocess
import sys

from damq.certificates import Authority, Grant
from tests.cluster.conftest import ByHand

HOSTS = {"clock": 1, "s1": 2, "s2": 3, "a1": 4, "a2": 5, "spare": 6}
CLOCK_NAME = "hub.test"
PORT = 7000


def ip(*words, **options):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True, **options)


def address_of(host):
    return f"10.77.0.{HOSTS[host]}"


class Network(ByHand):
    """One namespace for each host, joined by a bridge in another. None reaches the outside."""

    def __init__(self, folder):
        super().__init__(folder)
        self.clock = f"{CLOCK_NAME}:{PORT}"
        self._hosts_file = folder / "hosts"
        self.point_clock_name_at("clock")
        self._prefix = f"damq-{secrets.token_hex(4)}"
        self._made = []
        self._authority = Authority(folder / "certs")

    def build(self):
        switch = self._add("switch")
        ip("-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        for host in HOSTS:
            space = self._add(host)
            ip("-n", space, "link", "add", "eth0", "type", "veth", "peer", host, "netns", switch)
            ip("-n", switch, "link", "set", "dev", host, "master", "bridge0", "up")
            ip("-n", space, "address", "add", f"{address_of(host)}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                ip("-n", space, "link", "set", device, "up")

    def close(self):
        super().close()
        for space in self._made:
            ip("netns", "delete", space)

    def point_clock_name_at(self, host):
        self._clock_host = host
        self._hosts_file.write_text(f"{address_of(host)} {CLOCK_NAME}\n")

    def drop(self, host, table, rule):
        """Apply an nftables rule to the packets that reach a host from the others."""
        chain = f'type filter hook input priority 0; iifname "eth0" {rule};'
        ip(
            *self._on(host),
            "nft",
            "-f",
            "-",
            input=f"table ip {table} {{ chain c {{ {chain} }}; }}",
        )

    def stop_dropping(self, host, table):
        """Returns how many packets it dropped."""
        listing = ip(*self._on(host), "nft", "list", "table", "ip", table).stdout
        ip(*self._on(host), "nft", "delete", "table", "ip", table)
        return int(listing.partition("packets")[2].split()[0])

    def partition(self, *side):
        """Drop all between these hosts and the rest, and tell neither side."""
        rest = HOSTS.keys() - side
        for host in HOSTS:
            sources = ", ".join(map(address_of, rest if host in side else side))
            self.drop(host, "partition", f"ip saddr {{ {sources} }} counter drop")

    def heal(self):
        return sum(self.stop_dropping(host, "partition") for host in HOSTS)

    def start_on(self, host, name, *flags):
        """Start the daemon of that name, which tells its role, under TLS."""
        role = {"c": "clock", "s": "server", "a": "agent"}[name[0]]
        names = [name] * (role != "clock")
        flags = *flags, f"--listen=0.0.0.0:{PORT}", "--tls-dir", self.keys(role, *names)
        return getattr(self, f"start_{role}")(*names, *flags, launcher=self.launcher(host))

    def keys(self, role, *names):
        self._authority.issue(grant := Grant(role, names))
        return str(self._authority.folder_of(grant))

    def launcher(self, host):
        """`ip netns exec` gives the command mounts of its own, so only it sees this hosts file."""
        script = 'mount --bind "$0" /etc/hosts && exec "$@"'
        return ["ip", *self._on(host), "sh", "-c", script, self._hosts_file]

    def start_script(self, host, script, role, *arguments):
        address, path = f"{address_of(host)}:{PORT}", self.folder / f"{host}-{role}.txt"
        command = [sys.executable, "-c", script, host, address, self.keys(role, host), *arguments]
        with path.open("wb") as out:
            process = subprocess.Popen(
                [*self.launcher(host), *command], stdin=subprocess.PIPE, stdout=out
            )
        process.log = path.read_text
        self._processes.append(process)
        return process

    def status(self):
        command = "-m", "damq", "status", "--json", f"--clock=127.0.0.1:{PORT}"
        keys = "--tls-dir", self.keys("observer")
        done = ip(*self._on(self._clock_host), sys.executable, *command, *keys)
        return json.loads(done.stdout)

    def _add(self, host):
        ip("netns", "add", space := f"{self._prefix}-{host}")
        self._made.append(space)
        return space

    def _on(self, host):
        return "netns", "exec", f"{self._prefix}-{host}"
