# LMEdge's settings under compose.yaml. Changes are reloaded while it serves.
nodes:
  # slots matches OLLAMA_NUM_PARALLEL.
  - {url: "ollama-1:11434", name: ollama-1, slots: 1}
  - {url: "ollama-2:11434", name: ollama-2, slots: 1}
redis: redis://:${REDIS_PASSWORD}@redis:6379
keys:
  - {name: admin, key: "${ADMIN_KEY}", admin: true}
  - {name: webui, key: "${WEBUI_KEY}"}
timeouts:
  # Keep stop_grace_period at least 5 s longer.
  drain_s: 30
