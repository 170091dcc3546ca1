# promtool test rules rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 5s

tests:
  - name: two hubs page once for a dead node, until it returns
    interval: 5s
    input_series:
      - series: qualm_node_trouble{node="db-1", state="down", instance="a"}
        values: 1x3 stale
      - series: qualm_node_trouble{node="db-1", state="down", instance="b"}
        values: 1x3 stale
    alert_rule_test:
      - { eval_time: 0s, alertname: QualmNodeDown, exp_alerts: [] }
      - eval_time: 5s
        alertname: QualmNodeDown
        exp_alerts:
          - exp_labels: { node: db-1, severity: critical }
            exp_annotations: { summary: db-1 is down }
      - { eval_time: 20s, alertname: QualmNodeDown, exp_alerts: [] }

  - name: a blip and a node under maintenance page nobody
    interval: 5s
    input_series:
      - series: qualm_node_trouble{node="blip", state="down", instance="a"}
        values: 1 stale
      - series: qualm_node_trouble{node="muted", state="down", instance="a"}
        values: 1x9
      - series: qualm_node_maintenance{node="muted", instance="b"}
        values: 1x9
    alert_rule_test:
      - { eval_time: 5s, alertname: QualmNodeDown, exp_alerts: [] }

  - name: a node is unknown only if no hub can tell
    interval: 5s
    input_series:
      - series: qualm_node_trouble{node="db-1", state="unknown", instance="a"}
        values: 1x9
      - series: qualm_node_trouble{node="db-2", state="unknown", instance="a"}
        values: 1x9
      - series: qualm_node_state{node="db-2", state="up", instance="b"}
        values: 1x9
    alert_rule_test:
      - eval_time: 5s
        alertname: QualmNodeUnknown
        exp_alerts:
          - exp_labels: { node: db-1, severity: warning }
            exp_annotations: { summary: db-1 cannot be judged by any monitor }

  - name: one blind hub makes no node unknown, even without the series of healthy nodes
    interval: 5s
    input_series:
      - series: qualm_nodes{state="unknown", instance="a"}
        values: 1x9
      - series: qualm_nodes{state="unknown", instance="b"}
        values: 0x3 stale
      - series: qualm_node_trouble{node="db-1", state="unknown", instance="a"}
        values: 1x9
    alert_rule_test:
      - { eval_time: 15s, alertname: QualmNodeUnknown, exp_alerts: [] }
      - eval_time: 25s
        alertname: QualmNodeUnknown
        exp_alerts:
          - exp_labels: { node: db-1, severity: warning }
            exp_annotations: { summary: db-1 cannot be judged by any monitor }

  - name: losing sight of a dead node or an untrusted group resolves nothing
    interval: 5s
    input_series:
      - series: qualm_node_trouble{node="db-1", state="down", instance="a"}
        values: 1x3 stale
      - series: qualm_node_trouble{node="db-1", state="unknown", instance="a"}
        values: _x4 1x95 stale
      - series: qualm_group_trusted{group="db", instance="a"}
        values: 0x3 stale _x95 1x3
      - series: qualm_group_threshold{group="db", subset="1", instance="a"}
        values: 2x103
    alert_rule_test:
      - eval_time: 8m
        alertname: QualmNodeDown
        exp_alerts:
          - exp_labels: { node: db-1, severity: critical }
            exp_annotations: { summary: db-1 is down }
      - eval_time: 8m
        alertname: QualmGroupUntrusted
        exp_alerts:
          - exp_labels: { group: db, severity: critical }
            exp_annotations: { summary: group db is untrusted }
      - { eval_time: 8m, alertname: QualmNodeUnknown, exp_alerts: [] }
      - { eval_time: 505s, alertname: QualmNodeDown, exp_alerts: [] }
      - { eval_time: 505s, alertname: QualmGroupUntrusted, exp_alerts: [] }

  - name: each other trouble of a node has its own alert
    interval: 5s
    input_series:
      - series: qualm_node_trouble{node="clone", state="conflict", instance="a"}
        values: 1x70
      - series: qualm_node_trouble{node="gone", state="left", instance="a"}
        values: 1x70
      - series: qualm_node_flapping{node="flaky"}
        values: 1x70
      - series: qualm_node_degraded{node="lossy", symptom="loss"}
        values: 1x70
      - series: qualm_node_cut_off{node="far"}
        values: 1x70
      - series: qualm_group_path_broken{group="db"}
        values: 1x70
      - series: qualm_node_unfit{node="slow"}
        values: 1x70
    alert_rule_test:
      - eval_time: 5s
        alertname: QualmNodeConflict
        exp_alerts:
          - exp_labels: { node: clone, severity: warning }
            exp_annotations: { summary: clone is the name of two live agents }
      - eval_time: 5s
        alertname: QualmNodeMissing
        exp_alerts:
          - exp_labels: { node: gone, severity: critical }
            exp_annotations: { summary: "gone is expected, but is not there" }
      - eval_time: 5s
        alertname: QualmNodeFlapping
        exp_alerts:
          - exp_labels: { node: flaky, severity: warning }
            exp_annotations: { summary: flaky keeps going down and coming back }
      - eval_time: 5s
        alertname: QualmNodeDegraded
        exp_alerts:
          - exp_labels: { node: lossy, severity: warning }
            exp_annotations: { summary: lossy is degraded }
      - eval_time: 5s
        alertname: QualmNodeCutOff
        exp_alerts:
          - exp_labels: { node: far, severity: warning }
            exp_annotations: { summary: "far is heard by its peers, but not by a monitor" }
      - eval_time: 5s
        alertname: QualmPathBroken
        exp_alerts:
          - exp_labels: { group: db, severity: warning }
            exp_annotations: { summary: group db has a broken path }
      - eval_time: 5m
        alertname: QualmNodeUnfit
        exp_alerts:
          - exp_labels: { node: slow, severity: warning }
            exp_annotations: { summary: slow has raised its adaptive threshold to the cap }

  - name: a group warns as it loses its margin, unless it never had one, and pages when untrusted
    interval: 1m
    input_series:
      - series: qualm_group_margin{group="db"}
        values: 1 0x9
      - series: qualm_group_trusted{group="db"}
        values: 1x7 0x2
      - series: qualm_group_margin{group="solo"}
        values: 0x10
      - series: qualm_group_trusted{group="solo"}
        values: 1x10
    alert_rule_test:
      - eval_time: 7m
        alertname: QualmGroupAtRisk
        exp_alerts:
          - exp_labels: { group: db, severity: warning }
            exp_annotations: { summary: group db has used up its margin }
      - { eval_time: 7m, alertname: QualmGroupUntrusted, exp_alerts: [] }
      - { eval_time: 9m, alertname: QualmGroupAtRisk, exp_alerts: [] }
      - eval_time: 9m
        alertname: QualmGroupUntrusted
        exp_alerts:
          - exp_labels: { group: db, severity: critical }
            exp_annotations: { summary: group db is untrusted }

  - name: qualm itself goes quiet, first one hub and then the other, though a monitor lives
    interval: 5s
    input_series:
      - series: qualm_build_info{job="qualm", instance="a"}
        values: 1 stale
      - series: up{job="qualm", instance="a"}
        values: 1 0x30
      - series: qualm_nodes{job="qualm", instance="b", state="up"}
        values: 1x11 stale
      - series: qualm_build_info{job="qualm-monitor", instance="m"}
        values: 1x30
      - series: up{job="other", instance="c"}
        values: 0x30
    alert_rule_test:
      - eval_time: 40s
        alertname: QualmQuiet
        exp_alerts:
          - exp_labels: { job: qualm, instance: a, severity: warning }
            exp_annotations: { summary: qualm at a does not answer }
      - { eval_time: 80s, alertname: QualmAbsent, exp_alerts: [] }
      - eval_time: 95s
        alertname: QualmAbsent
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "no qualm is being scraped, so nothing watches the nodes" }

  - name: qualm answers, but cannot judge
    interval: 5s
    input_series:
      - series: qualm_blind{instance="a"}
        values: 1x9
      - series: qualm_blind{instance="b"}
        values: 0x9
      - series: qualm_engine_lag_seconds{instance="b"}
        values: 6+5x9
      - series: qualm_source_voting{instance="a", monitor="m-1"}
        values: 0x9
    alert_rule_test:
      - eval_time: 5s
        alertname: QualmBlind
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations: { summary: qualm at a cannot judge its nodes }
          - exp_labels: { instance: b, severity: critical }
            exp_annotations: { summary: qualm at b cannot judge its nodes }
      - eval_time: 30s
        alertname: QualmMonitorLost
        exp_alerts:
          - exp_labels: { monitor: m-1, severity: warning }
            exp_annotations: { summary: monitor m-1 is not voting }

  - name: one overflow is let pass, but steady drops and lost alerts are not
    interval: 1m
    input_series:
      - series: qualm_dropped_datagrams_total{instance="a"}
        values: 0 50x15
      - series: qualm_dropped_datagrams_total{instance="b"}
        values: 0+50x15
      - series: qualm_shed_total{instance="a", what="alerts"}
        values: _ 3x15
    alert_rule_test:
      - eval_time: 12m
        alertname: QualmOverflowing
        exp_alerts:
          - exp_labels: { instance: b, severity: warning }
            exp_annotations: { summary: qualm at b keeps dropping datagrams }
      - eval_time: 2m
        alertname: QualmShedding
        exp_alerts:
          - exp_labels: { instance: a, what: alerts, severity: warning }
            exp_annotations: { summary: qualm at a is losing alerts }
      - { eval_time: 15m, alertname: QualmShedding, exp_alerts: [] }
