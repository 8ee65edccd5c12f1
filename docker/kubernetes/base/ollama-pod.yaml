# What the DaemonSets of all tiers share. It is patched into each.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: every-tier
spec:
  template:
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 45
      # It runs as root, who owns the host's folder, but with no capabilities.
      securityContext:
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # A server on loopback pulls what is missing, so a node appears only once it has its models.
        - name: pull
          image: ollama/ollama:0.32.15
          command:
            - sh
            - -ec
            - |
              export OLLAMA_HOST=127.0.0.1:11434
              ollama serve &
              server=$!
              until ollama list >/dev/null 2>&1; do kill -0 $server; sleep 1; done
              for model in $MODELS; do ollama show "$model" >/dev/null 2>&1 || ollama pull "$model"; done
              kill $server
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: models, mountPath: /root/.ollama}
            - {name: tmp, mountPath: /tmp}
      containers:
        - name: ollama
          image: ollama/ollama:0.32.15
          ports:
            - {name: http, containerPort: 11434}
          startupProbe:
            httpGet: {path: /api/version, port: http}
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /api/version, port: http}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /api/version, port: http}
            timeoutSeconds: 10
          lifecycle:
            # Ollama does not drain. In this pause its address leaves DNS and running answers finish.
            preStop:
              exec: {command: [sleep, "40"]}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: models, mountPath: /root/.ollama}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: models
          hostPath: {path: /var/lib/lmedge-ollama, type: DirectoryOrCreate}
        - name: tmp
          emptyDir: {}
