# The one-machine job and its compaction as one pod. The image is the `worker` target of infra/Dockerfile.
apiVersion: v1
kind: ConfigMap
metadata:
  name: freqsketch
data:
  freqsketch.toml: |
    [run]
    sources = ["kafka://kafka:9092/requests"]
    key = "client"
    window = "1m"
    stat = ["distinct", "threshold:100", "top:10"]
    estimates = "/dev/null"
    sketches = "/sketches/"
    consumer-group = "freqsketch"
    metrics = "0.0.0.0:9464"

    [compact]
    sources = ["/sketches/"]
    keep = ["1m:2d", "1h:60d", "day"]
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: freqsketch
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: freqsketch
spec:
  # A second job in the consumer group would take over from the first, and not share the work.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: freqsketch
  template:
    metadata:
      labels:
        app.kubernetes.io/name: freqsketch
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: freqsketch
          image: registry.example/freqsketch:0.1.0
          command: [freqsketch, run, --config, /etc/freqsketch/freqsketch.toml]
          ports:
            - name: metrics
              containerPort: 9464
          startupProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 30
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: settings, mountPath: /etc/freqsketch, readOnly: true}
            - {name: sketches, mountPath: /sketches}
        - name: compact
          image: registry.example/freqsketch:0.1.0
          command: [freqsketch, compact, --follow, --config, /etc/freqsketch/freqsketch.toml]
          resources:
            requests: {cpu: 100m, memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: settings, mountPath: /etc/freqsketch, readOnly: true}
            - {name: sketches, mountPath: /sketches}
      volumes:
        - name: sketches
          persistentVolumeClaim: {claimName: freqsketch}
        - name: settings
          configMap: {name: freqsketch}
---
# The metrics name the top keys, so only the namespace of Prometheus may reach them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: freqsketch
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: freqsketch
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: metrics
