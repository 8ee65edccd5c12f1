# Fill in .env (see .env.example), then: docker compose up --build --wait
name: lmedge

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-ollama: &ollama
  <<: *service
  image: &ollama-image ollama/ollama:0.32.15
  environment:
    OLLAMA_NUM_PARALLEL: "1"
  healthcheck:
    test: [CMD, ollama, list]
    interval: 10s
    start_period: 30s

# A model that is there is left alone, so that later starts need no internet.
x-pull: &pull
  <<: *service
  restart: "no"
  image: *ollama-image
  entrypoint:
    - sh
    - -ec
    - for model in $$MODELS; do ollama show "$$model" >/dev/null 2>&1 || ollama pull "$$model"; done

services:
  lmedge:
    <<: *service
    image: lmedge:0.1.0
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      ADMIN_KEY: ${ADMIN_KEY:?set it in .env}
      WEBUI_KEY: ${WEBUI_KEY:?set it in .env}
      REDIS_PASSWORD: ${REDIS_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:11500:11500"]
    volumes:
      # The folder, since a mount of one file misses an editor's save by renaming.
      - ./settings:/etc/lmedge:ro
      - lmedge:/var/lib/lmedge
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    stop_grace_period: 40s
    # This also stops LMEdge first, so that it drains while the nodes still run.
    depends_on:
      redis: {condition: service_healthy}
      ollama-1: {condition: service_healthy}
      ollama-2: {condition: service_healthy}

  redis:
    <<: *service
    image: redis:7.4.7-alpine
    # Nothing is saved: replicas rejoin an empty Redis by themselves.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    tmpfs: [/data]
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s

  ollama-1:
    <<: *ollama
    volumes: ["ollama-1:/root/.ollama"]

  ollama-2:
    <<: *ollama
    volumes: ["ollama-2:/root/.ollama"]

  pull-1:
    <<: *pull
    environment:
      OLLAMA_HOST: ollama-1:11434
      MODELS: ${MODELS_1:-qwen2.5:0.5b}
    depends_on:
      ollama-1: {condition: service_healthy}

  pull-2:
    <<: *pull
    environment:
      OLLAMA_HOST: ollama-2:11434
      MODELS: ${MODELS_2:-qwen2.5:0.5b qwen2.5:1.5b}
    depends_on:
      ollama-2: {condition: service_healthy}

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    healthcheck:
      test: [CMD, wget, -qO, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 10s
      start_period: 30s

  grafana:
    <<: *service
    image: grafana/grafana:12.3.1
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in .env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/lmedge-overview.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/var/lib/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      test: [CMD, wget, -qO, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      start_period: 60s
    depends_on:
      prometheus: {condition: service_healthy}

  open-webui:
    <<: *service
    image: ghcr.io/open-webui/open-webui:v0.12.4
    environment:
      # The admin is made at the first start, so the first visitor does not become one.
      WEBUI_ADMIN_EMAIL: ${WEBUI_EMAIL:-admin@example.com}
      WEBUI_ADMIN_PASSWORD: ${WEBUI_PASSWORD:?set it in .env}
      WEBUI_SECRET_KEY: ${WEBUI_SECRET_KEY:?set it in .env}
      ENABLE_FORWARD_USER_INFO_HEADERS: "true"
      ENABLE_OLLAMA_API: "false"
      OPENAI_API_BASE_URL: http://lmedge:11500/v1
      OPENAI_API_KEY: ${WEBUI_KEY:?set it in .env}
      OPENAI_API_CONFIGS: '{"0": {"headers": {"x-lmedge-task": "{{TASK}}"}}}'
      DEFAULT_MODELS: auto
      # They add some 6,000 tokens to every prompt, and these nodes have no GPU.
      DEFAULT_MODEL_METADATA: '{"capabilities": {"builtin_tools": false}}'
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["open-webui:/app/backend/data"]
    healthcheck:
      test: [CMD, curl, -fsS, "http://127.0.0.1:8080/health"]
      interval: 10s
      start_period: 5m
    depends_on:
      lmedge: {condition: service_healthy}
      pull-1: {condition: service_completed_successfully}
      pull-2: {condition: service_completed_successfully}

volumes:
  lmedge:
  ollama-1:
  ollama-2:
  prometheus:
  grafana:
  open-webui:
