# Alerts about nodes and groups are reduced to the node or group, so that two hubs page once.
# If one Prometheus scrapes several clusters, give their targets a `cluster` label.
groups:
  - name: qualm-cluster
    rules:
      # A node is unknown only if every hub says so. With `[metrics] nodes = false` a hub that knows
      # better has no series for it, so the hubs are counted.
      - record: qualm:node_unknown
        expr: >-
          max by (cluster, node) (qualm_node_trouble{state="unknown"})
          unless on (cluster, node) qualm_node_state{state!="unknown"}
          unless on (cluster, node) (
            count by (cluster, node) (qualm_node_trouble{state="unknown"})
            < on (cluster) group_left count by (cluster) (qualm_nodes{state="unknown"})
          )

      # Losing sight of a dead node does not end its outage.
      - alert: QualmNodeDown
        expr: >-
          (
            max by (cluster, node) (qualm_node_trouble{state="down"})
            or qualm:node_unknown
            and on (cluster, node) ALERTS{alertname="QualmNodeDown", alertstate="firing"}
          )
          unless on (cluster, node) qualm_node_maintenance
        for: 5s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} is down"

      - alert: QualmNodeUnknown
        expr: >-
          qualm:node_unknown
          unless on (cluster, node) qualm_node_maintenance
          unless on (cluster, node) ALERTS{alertname="QualmNodeDown", alertstate="firing"}
        for: 5s
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} cannot be judged by any monitor"

      - alert: QualmNodeConflict
        expr: >-
          max by (cluster, node) (qualm_node_trouble{state="conflict"})
          unless on (cluster, node) qualm_node_maintenance
        for: 5s
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} is the name of two live agents"

      - alert: QualmNodeMissing
        expr: >-
          max by (cluster, node) (qualm_node_trouble{state=~"unseen|left"})
          unless on (cluster, node) qualm_node_maintenance
        for: 5s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} is expected, but is not there"

      - alert: QualmNodeFlapping
        expr: >-
          max by (cluster, node) (qualm_node_flapping)
          unless on (cluster, node) qualm_node_maintenance
        for: 5s
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} keeps going down and coming back"

      - alert: QualmNodeDegraded
        expr: >-
          max by (cluster, node) (qualm_node_degraded)
          unless on (cluster, node) qualm_node_maintenance
        for: 5s
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} is degraded"

      - alert: QualmNodeCutOff
        expr: >-
          max by (cluster, node) (qualm_node_cut_off)
          unless on (cluster, node) qualm_node_maintenance
        for: 5s
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} is heard by its peers, but not by a monitor"

      - alert: QualmPathBroken
        expr: max by (cluster, group) (qualm_group_path_broken) == 1
        for: 5s
        labels: { severity: warning }
        annotations:
          summary: "group {{ $labels.group }} has a broken path"

      - alert: QualmNodeUnfit
        expr: >-
          max by (cluster, node) (qualm_node_unfit)
          unless on (cluster, node) qualm_node_maintenance
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} has raised its adaptive threshold to the cap"

      # An untrusted group that turns undetermined keeps its alert.
      - alert: QualmGroupUntrusted
        expr: >-
          min by (cluster, group) (qualm_group_trusted) == 0
          or max by (cluster, group) (qualm_group_threshold)
          and on (cluster, group) ALERTS{alertname="QualmGroupUntrusted", alertstate="firing"}
          unless on (cluster, group) qualm_group_trusted
        for: 5s
        labels: { severity: critical }
        annotations:
          summary: "group {{ $labels.group }} is untrusted"

      - alert: QualmGroupAtRisk
        expr: >-
          max by (cluster, group) (qualm_group_margin) == 0
          and min by (cluster, group) (qualm_group_trusted) == 1
          and max by (cluster, group) (max_over_time(qualm_group_margin[1d])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "group {{ $labels.group }} has used up its margin"

  - name: qualm-itself
    rules:
      # Only the servers that judge count: prometheus.yml drops this series from monitors under a hub.
      - alert: QualmAbsent
        expr: >-
          absent(qualm_nodes)
          or group by (cluster) (last_over_time(qualm_nodes[1d])) unless on (cluster) qualm_nodes
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "no qualm is being scraped, so nothing watches the nodes"

      - alert: QualmQuiet
        expr: up == 0 and on (job, instance) last_over_time(qualm_build_info[1d])
        for: 30s
        labels: { severity: warning }
        annotations:
          summary: "qualm at {{ $labels.instance }} does not answer"

      - alert: QualmBlind
        expr: qualm_blind == 1 or qualm_engine_lag_seconds > 5
        for: 5s
        labels: { severity: critical }
        annotations:
          summary: "qualm at {{ $labels.instance }} cannot judge its nodes"

      - alert: QualmMonitorLost
        expr: min by (cluster, monitor) (qualm_source_voting) == 0
        for: 30s
        labels: { severity: warning }
        annotations:
          summary: "monitor {{ $labels.monitor }} is not voting"

      - alert: QualmOverflowing
        expr: increase(qualm_dropped_datagrams_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "qualm at {{ $labels.instance }} keeps dropping datagrams"

      - alert: QualmShedding
        # A kind of loss has no series until it first happens.
        expr: >-
          increase(qualm_shed_total[10m]) > 0
          or (qualm_shed_total > 0 unless qualm_shed_total offset 10m)
        labels: { severity: warning }
        annotations:
          summary: "qualm at {{ $labels.instance }} is losing {{ $labels.what }}"
