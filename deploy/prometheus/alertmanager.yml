# Alertmanager's own defaults hold a page for 30 s, and a second failure for 5 minutes. qualm has
# already held each alert down and batched it, so this route adds almost no wait. If you have a
# config, add the entry under `routes` and the `inhibit_rules` to it.
route:
  receiver: pager
  routes:
    - matchers: ['alertname =~ "Qualm.*"']
      receiver: pager
      group_by: [cluster, alertname]
      group_wait: 1s
      group_interval: 5s
      repeat_interval: 4h
      routes:
        # A warning waits, since the page that explains it may be on its way.
        - matchers: ['severity = "warning"']
          group_wait: 30s
          group_interval: 1m

inhibit_rules:
  - source_matchers: ['alertname =~ "QualmNodeDown|QualmNodeMissing"']
    target_matchers: ['alertname =~ "QualmNode.*"', 'severity = "warning"']
    equal: [cluster, node]
  - source_matchers: ['alertname = "QualmGroupUntrusted"']
    target_matchers: ['alertname =~ "QualmPathBroken|QualmGroupAtRisk"']
    equal: [cluster, group]
  # One alert about qualm stands for all the nodes that it cannot judge.
  - source_matchers: ['alertname =~ "QualmBlind|QualmMonitorLost"']
    target_matchers: ['alertname = "QualmNodeUnknown"']
    equal: [cluster]
  - source_matchers: ['alertname = "QualmAbsent"']
    target_matchers: ['alertname = "QualmQuiet"']
    equal: [cluster]

receivers:
  # Put your own receiver here.
  - name: pager
    webhook_configs:
      - url: http://pager.example/hook
