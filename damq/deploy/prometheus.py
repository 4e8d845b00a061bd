"""A scrape configuration for a deployment, and the alert rules."""

from pathlib import Path

from damq.deploy.deployment import Files, Process, under
from damq.deploy.yaml_text import to_yaml


def render(addresses: dict[Process, str]) -> Files:
    """Targets are listed and not discovered, so that a daemon which is gone shows as down."""
    targets = [
        {"targets": [address], "labels": {"instance": process.label, "role": process.role}}
        for process, address in addresses.items()
    ]
    configuration = {
        "global": {"scrape_interval": "15s", "evaluation_interval": "15s"},
        "rule_files": ["alerts.yml"],
        "scrape_configs": [{"job_name": "damq", "static_configs": targets}],
    }
    files = {
        "prometheus.yml": to_yaml("Scrapes every daemon of the deployment.", configuration),
        "alerts.yml": Path(__file__).with_name("alerts.yml").read_bytes(),
    }
    return under("prometheus", files)
