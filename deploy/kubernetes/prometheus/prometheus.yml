# Scrapes every daemon of the deployment.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files:
- alerts.yml
scrape_configs:
- job_name: damq
  static_configs:
  - targets:
    - damq-clock:7002
    labels:
      instance: clock
      role: clock
  - targets:
    - damq-server-s1:7002
    labels:
      instance: server-s1
      role: server
  - targets:
    - damq-server-s2:7002
    labels:
      instance: server-s2
      role: server
  - targets:
    - damq-agent-a1:7002
    labels:
      instance: agent-a1
      role: agent
  - targets:
    - damq-agent-a2:7002
    labels:
      instance: agent-a2
      role: agent
