# In place of ../agent.yaml, so that the cluster key reaches only the monitors' nodes. Whatever
# provisions a node must put its key in /etc/qualm-agent/node.key, readable by user 65532.
# No stricter level of pod security allows a hostPath.
apiVersion: v1
kind: Namespace
metadata:
  name: qualm
  labels:
    pod-security.kubernetes.io/enforce: privileged
    pod-security.kubernetes.io/warn: privileged
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: qualm-agent
  namespace: qualm
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: qualm-agent }
  template:
    metadata:
      labels: { app.kubernetes.io/name: qualm-agent }
    spec:
      nodeSelector: { kubernetes.io/os: linux }
      automountServiceAccountToken: false
      # A Service's variables would look like qualm's own.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      priorityClassName: system-node-critical
      tolerations:
        - operator: Exists
      containers:
        - name: agent
          image: qualm:0.2.0
          command: [qualm-agent]
          args: [--monitor=qualm-monitor.qualm.svc:7465, --key-file=/run/qualm/node.key, --mesh]
          ports:
            - { name: mesh, containerPort: 7467, protocol: UDP }
          env:
            - name: QUALM_NAME
              valueFrom:
                fieldRef: { fieldPath: spec.nodeName }
          # No CPU limit, since being throttled looks like dying. No probe: the monitors are one.
          resources:
            requests: { cpu: 10m, memory: 16Mi }
            limits: { memory: 64Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: node-key, mountPath: /run/qualm, readOnly: true }
      volumes:
        - name: node-key
          hostPath: { path: /etc/qualm-agent, type: Directory }
