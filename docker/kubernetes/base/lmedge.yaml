nodes:
  # Each ready pod behind a headless Service is a node. slots matches the tier's OLLAMA_NUM_PARALLEL.
  - {url: "ollama-cpu:11434", name: cpu, dns: true, slots: 1}
  - {url: "ollama-gpu:11434", name: gpu, dns: true, slots: 2}
redis: redis://:${REDIS_PASSWORD}@redis:6379
log_format: json
keys:
  - {name: admin, key: "${ADMIN_KEY}", admin: true}
  - {name: client, key: "${CLIENT_KEY}"}
timeouts:
  # Keep terminationGracePeriodSeconds at least 5 s longer than this and the preStop pause together.
  drain_s: 30
