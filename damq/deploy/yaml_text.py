"""YAML that reads well: keys in order, no anchors, and long text as it is."""

from math import inf
from typing import Any

import yaml


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


def to_yaml(comment: str, *documents: Any) -> bytes:
    text = yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=inf)
    return f"# {comment}\n{text}".encode()
