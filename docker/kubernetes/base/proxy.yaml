# A StatefulSet, so that each replica's registry and trained predictors outlast a rollout.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: lmedge
spec:
  replicas: 3
  serviceName: lmedge-replicas
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels: {app.kubernetes.io/name: lmedge}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lmedge}
    spec:
      # Links would set LMEDGE_PORT=tcp://... and the like.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: lmedge}
      containers:
        - name: lmedge
          image: lmedge
          envFrom:
            - secretRef: {name: lmedge}
          ports:
            - {name: http, containerPort: 11500}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # SIGTERM closes the port, so it must wait until the Service has stopped sending here.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # Without subPath, under which a ConfigMap is never updated.
            - {name: settings, mountPath: /etc/lmedge, readOnly: true}
            - {name: data, mountPath: /var/lib/lmedge}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: lmedge}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: lmedge
  labels: {app.kubernetes.io/name: lmedge}
spec:
  selector: {app.kubernetes.io/name: lmedge}
  ports:
    - {name: http, port: 11500, targetPort: http}
---
# A StatefulSet needs a headless Service, which gives each replica a name in DNS. Clients use the one above.
# It has no labels, so that the ServiceMonitor does not scrape each replica twice.
apiVersion: v1
kind: Service
metadata:
  name: lmedge-replicas
spec:
  clusterIP: None
  # A replica that is not ready can still be asked why.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: lmedge}
  ports:
    - {name: http, port: 11500, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: lmedge
spec:
  maxUnavailable: 1
  # With no node in reach no replica is ready, which must not block draining a machine.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: lmedge}
