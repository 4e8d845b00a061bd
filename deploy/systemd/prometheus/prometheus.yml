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
    - 127.0.0.1:7001
    labels:
      instance: clock
      role: clock
  - targets:
    - 127.0.0.1:7003
    labels:
      instance: server-s1
      role: server
  - targets:
    - 127.0.0.1:7005
    labels:
      instance: server-s2
      role: server
  - targets:
    - 127.0.0.1:7007
    labels:
      instance: agent-a1
      role: agent
  - targets:
    - 127.0.0.1:7009
    labels:
      instance: agent-a2
      role: agent
