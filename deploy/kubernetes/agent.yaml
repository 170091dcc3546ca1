# An init container derives the node's key, so the agent never sees the cluster key. Root on a
# node still can: host-keys/agent.yaml closes that too.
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
      initContainers:
        - name: derive-key
          image: qualm:0.2.0
          args:
            - key
            - $(NODE)
            - --key-file=/etc/qualm/cluster.key
            - --output=/run/qualm/node.key
            - --force
          env:
            - name: NODE
              valueFrom:
                fieldRef: { fieldPath: spec.nodeName }
          resources:
            requests: { cpu: 10m, memory: 16Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: cluster-key, mountPath: /etc/qualm, readOnly: true }
            - { name: node-key, mountPath: /run/qualm }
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
          emptyDir: { medium: Memory, sizeLimit: 1Mi }
        - name: cluster-key
          secret: { secretName: qualm-cluster-key, defaultMode: 0440 }
