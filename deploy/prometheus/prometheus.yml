# Scrapes a cluster with two hubs. With one monitor and no hub, list it in the first job alone.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["localhost:9093"]

scrape_configs:
  - job_name: qualm
    # Without this, a target's own `node` label, as in Kubernetes, would replace the node's name.
    honor_labels: true
    scheme: https
    tls_config: &tls
      ca_file: /etc/prometheus/qualm/ca.pem
    authorization: &token
      credentials_file: /etc/prometheus/qualm/viewer.token
    static_configs:
      - targets: ["hub-a.example:7466", "hub-b.example:7466"]

  - job_name: qualm-monitor
    honor_labels: true
    scheme: https
    tls_config: *tls
    authorization: *token
    static_configs:
      - targets: ["monitor-a.example:7466", "monitor-b.example:7466"]
    # One monitor's opinion of a node is not the verdict, so keep only its own health.
    metric_relabel_configs:
      - source_labels: [__name__]
        regex: qualm_(nodes|node_.*|group_.*|detector_.*)
        action: drop
