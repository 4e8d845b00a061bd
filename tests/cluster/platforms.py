"""Reads what `damq deploy` wrote as each platform would, and says what that would start.

Only paths, hosts and ports are changed, so that it runs here on loopback.
"""

import os
import re
import shlex
import subprocess
from base64 import b64decode
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import yaml


@dataclass
class Launch:
    command: list[str]
    directory: Path
    environment: dict[str, str] = field(default_factory=dict)
    health_check: list[str] | None = None
    grpc_probes: list[tuple[str, str]] = field(default_factory=list)
    """Each one's address and service."""


class Machine:
    def __init__(self, folder, free_address):
        self.folder = folder
        self.addresses = defaultdict(free_address)
        """By the HOST:PORT that the platform would use."""

    def localize(self, word, host, mounts):
        def local(address):
            name, port = address[0].split(":")
            return self.addresses[f"{host if name in ('0.0.0.0', '127.0.0.1') else name}:{port}"]

        flag, _, value = word.rpartition("=")
        for target, source in mounts.items():
            if Path(value).is_relative_to(target):
                return f"{flag}{'=' * bool(flag)}{source / Path(value).relative_to(target)}"
        return re.sub(r"[\w.-]+:\d+$", local, word)

    def make(self, *parts):
        path = self.folder.joinpath(*parts)
        path.mkdir(parents=True, exist_ok=True)
        return path


def expand_dollars(word):
    """As Compose and Kubernetes do. No variable is set, so any other $ would be lost."""
    return re.sub(r"\$(\$|\w+|\(\w+\)|\{\w+\})", lambda found: "$" * (found[1] == "$"), word)


def compose(out, machine):
    project = yaml.safe_load((out / "compose.yaml").read_bytes())
    for name, service in project["services"].items():
        mounts = {}
        for source, target, *_ in (volume.split(":") for volume in service.get("volumes", [])):
            is_named = source in project["volumes"]
            mounts[target] = machine.make("volumes", source) if is_named else out / source
        yield Launch(
            [machine.localize(expand_dollars(w), name, mounts) for w in service["command"]],
            mounts.get(service.get("working_dir"), machine.make("empty")),
            health_check=[
                machine.localize(word, name, mounts) for word in service["healthcheck"]["test"][1:]
            ],
        )


def kubernetes(out, machine):
    objects = defaultdict(dict)
    for path in out.glob("*.yaml"):
        for found in yaml.safe_load_all(path.read_bytes()):
            objects[found["kind"]][found["metadata"]["name"]] = found
    for name, stateful_set in objects["StatefulSet"].items():
        template = stateful_set["spec"]["template"]
        (host,) = (
            host
            for host, service in objects["Service"].items()
            if service["spec"]["selector"].items() <= template["metadata"]["labels"].items()
        )
        for volume in template["spec"]["volumes"]:
            for path, content in _volume_files(volume, objects).items():
                machine.make(name, volume["name"], Path(path).parent)
                (machine.folder / name / volume["name"] / path).write_bytes(content)
        (container,) = template["spec"]["containers"]
        mounts = {m["mountPath"]: machine.make(name, m["name"]) for m in container["volumeMounts"]}
        probes = [value["grpc"] for key, value in container.items() if key.endswith("Probe")]
        yield Launch(
            [machine.localize(expand_dollars(w), host, mounts) for w in container["command"]],
            mounts.get(container.get("workingDir"), machine.make("empty")),
            grpc_probes=[
                (machine.addresses[f"{host}:{probe['port']}"], probe.get("service", ""))
                for probe in probes
            ],
        )


def _volume_files(volume, objects):
    if "secret" in volume:
        data = objects["Secret"][volume["secret"]["secretName"]]["data"]
        return {name: b64decode(value) for name, value in data.items()}
    if "configMap" not in volume:
        return {}
    source = objects["ConfigMap"][volume["configMap"]["name"]]
    data = {key: value.encode() for key, value in source.get("data", {}).items()}
    data |= {key: b64decode(value) for key, value in source.get("binaryData", {}).items()}
    return {item["path"]: data[item["key"]] for item in volume["configMap"]["items"]}


def install(out, root, *host):
    environment = os.environ | {"DESTDIR": str(root)}
    subprocess.run(["sh", out / "install.sh", *host], env=environment, check=True)
    return sorted((root / "etc/systemd/system/damq.target.wants").iterdir())


def systemd(out, machine):
    root = machine.make("root")
    for link in install(out, root):
        instance = link.stem.partition("@")[2]
        text = (root / link.readlink().relative_to("/")).read_text().replace("%i", instance)
        unit = defaultdict(list)
        for key, value in re.findall(r"^(\w+)=(.*)", text, re.MULTILINE):
            unit[key].append(value)
        environment = {"CREDENTIALS_DIRECTORY": str(machine.make("credentials", link.name))}
        for name, source in (value.split(":/") for value in unit["LoadCredential"]):
            Path(environment["CREDENTIALS_DIRECTORY"], name).hardlink_to(root / source)
        for name in unit["StateDirectory"]:
            environment["STATE_DIRECTORY"] = str(machine.make("state", name))
        for name, value in _environment_file(root / unit["EnvironmentFile"][0][1:]).items():
            environment[name] = machine.localize(value, "127.0.0.1", {})
        command = [
            re.sub(r"\$\{(\w+)\}", lambda found, known=environment: known[found[1]], word)
            for word in shlex.split(unit["ExecStart"][0])
        ]
        yield Launch(
            [machine.localize(word, "", {"/etc/damq": root / "etc/damq"}) for word in command],
            root / unit["WorkingDirectory"][0][1:],
            environment,
        )


def _environment_file(path):
    """Within double quotes, systemd follows the shell's rules."""
    script = ["sh", "-c", 'set -a; . "$0"; env -0', path]
    output = subprocess.check_output(script, env={"PATH": os.defpath}, cwd=path.parent).decode()
    return dict(pair.split("=", 1) for pair in output.split("\0") if pair.startswith("DAMQ_"))
