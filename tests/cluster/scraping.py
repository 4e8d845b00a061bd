"""Reads a daemon's --metrics as Prometheus would."""

from urllib.request import ProxyHandler, build_opener

from prometheus_client.parser import text_string_to_metric_families


def fetch(address, path="/metrics"):
    with build_opener(ProxyHandler({})).open(f"http://{address}{path}", timeout=60) as response:
        return response.read().decode()


def scrape(address):
    """Each sample by its name, followed by its labels' values if it has any."""
    return {
        (sample.name, *sample.labels.values()) if sample.labels else sample.name: sample.value
        for family in text_string_to_metric_families(fetch(address))
        for sample in family.samples
    }
