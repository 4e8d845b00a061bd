"""`damq deploy`: the files that put a scenario on systemd, Compose or Kubernetes."""
