# The Secrets qualm-cluster-key and qualm-http come from `qualm init`: see docs/reference/deployment.md.
apiVersion: v1
kind: Namespace
metadata:
  name: qualm
  labels:
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted
---
# GKE admits a pod of this priority class only in a namespace that has a quota for it.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: qualm-critical-pods
  namespace: qualm
spec:
  hard: { pods: "100000" }
  scopeSelector:
    matchExpressions:
      - { scopeName: PriorityClass, operator: In, values: [system-node-critical] }
