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
    - clock:7002
    labels:
      instance: clock
      role: clock
  - targets:
    - server-s1:7002
    labels:
      instance: server-s1
      role: server
  - targets:
    - server-s2:7002
    labels:
      instance: server-s2
      role: server
  - targets:
    - agent-a1:7002
    labels:
      instance: agent-a1
      role: agent
  - targets:
    - agent-a2:7002
    labels:
      instance: agent-a2
      role: agent
