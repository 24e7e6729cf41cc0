# docs/guides/compose.md has the variables, and the folders of the site.
name: wattherd

x-config: &config ${WATTHERD_CONFIG:-./infra/wattherd.toml}:/etc/wattherd/wattherd.toml:ro

x-environment: &environment
  WATTHERD_MQTT_URL: mqtt://mosquitto:1883
  WATTHERD_REDIS_URL: redis://redis:6379
  WATTHERD_OCPP_URL: ${WATTHERD_OCPP_URL:-ws://${WATTHERD_HOST:-localhost}:${WATTHERD_OCPP_PORT:-9000}/ocpp}
  WATTHERD_CONSOLE_URL: ${WATTHERD_CONSOLE_URL:-http://localhost:${WATTHERD_CONSOLE_PORT:-8000}}

# Only `secrets` builds it: builds that share a tag race.
x-image: &image
  image: wattherd:local
  pull_policy: never

x-service: &service
  <<: *image
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment: *environment
  volumes:
    - *config
    - ${WATTHERD_SITE:-./infra/site}/prices:/etc/wattherd/prices:ro
    - ${WATTHERD_SITE:-./infra/site}/market:/etc/wattherd/market
    - keys:/etc/wattherd/keys:ro
    - state:/var/lib/wattherd
    - secrets:/run/wattherd:ro
  depends_on:
    mosquitto: { condition: service_healthy }
    redis: { condition: service_healthy }
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9100/health', timeout=3)"]
    interval: 10s
    timeout: 5s
    start_period: 120s

x-backup: &backup
  <<: *image
  profiles: [tools]
  user: root
  environment: *environment
  volumes:
    - *config
    - ./infra/backup.sh:/backup.sh:ro
    - ${WATTHERD_SITE:-./infra/site}/backups:/backups
    - state:/var/lib/wattherd
    - secrets:/run/wattherd
  depends_on:
    redis: { condition: service_healthy }

services:
  ingest: { <<: *service, command: [run, ingest] }
  forecaster:
    <<: *service
    command: [run, forecaster]
    environment: { <<: *environment, WATTHERD_ENTSOE_TOKEN: "${WATTHERD_ENTSOE_TOKEN:-}" }
  optimizer: { <<: *service, command: [run, optimizer] }
  dispatcher: { <<: *service, command: [run, dispatcher] }
  ledger: { <<: *service, command: [run, ledger] }
  grid: { <<: *service, command: [run, grid] }
  console: { <<: *service, command: [run, console], ports: ["${WATTHERD_CONSOLE_BIND:-127.0.0.1}:${WATTHERD_CONSOLE_PORT:-8000}:8000"] }
  gateway:
    <<: *service
    command: [run, gateway]
    # It names itself so in the URLs of its TLS port.
    hostname: ${WATTHERD_HOST:-localhost}
    ports:
      - "${WATTHERD_BIND:-0.0.0.0}:${WATTHERD_OCPP_PORT:-9000}:9000"
      - "${WATTHERD_BIND:-0.0.0.0}:${WATTHERD_OCPP_TLS_PORT:-9443}:9443"
  # Synthetic cars and prices, for a config with a [simulator] table.
  simulator: { <<: *service, command: [run, simulator], profiles: [simulator] }

  # Starts everything, and prints a link to the console. See infra/demo.env.
  demo:
    <<: *service
    profiles: [tools]
    restart: "no"
    command: [tokens, create, demo, --role, operator]
    depends_on:
      ingest: &healthy { condition: service_healthy }
      forecaster: *healthy
      optimizer: *healthy
      dispatcher: *healthy
      ledger: *healthy
      grid: *healthy
      console: *healthy
      gateway: *healthy
      simulator: *healthy
      prometheus: *healthy
      alertmanager: *healthy
      grafana: *healthy

  backup: { <<: *backup, entrypoint: [/backup.sh, backup] }
  restore: { <<: *backup, entrypoint: [/backup.sh, restore] }

  # Makes the passwords at each start. Also: docker compose run --rm secrets add charger ID
  secrets:
    build: { context: ., dockerfile: infra/Dockerfile }
    image: wattherd:local
    user: root
    network_mode: none
    entrypoint: [/secrets.sh]
    command: [make]
    volumes:
      - *config
      - ./infra/secrets.sh:/secrets.sh:ro
      - ${WATTHERD_SITE:-./infra/site}:/site
      - keys:/keys
      - secrets:/run/wattherd

  mosquitto:
    image: eclipse-mosquitto:2.0.20
    restart: unless-stopped
    depends_on:
      secrets: { condition: service_completed_successfully }
    init: true
    command: [sh, /broker.sh]
    ports:
      - "${WATTHERD_BIND:-0.0.0.0}:${WATTHERD_MQTT_PORT:-1883}:1883"
      - "${WATTHERD_BIND:-0.0.0.0}:${WATTHERD_MQTT_TLS_PORT:-8883}:8883"
    volumes:
      - ./infra/broker.sh:/broker.sh:ro
      - keys:/keys:ro
      - ./infra/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
      - secrets:/run/wattherd:ro
    healthcheck:
      test: [CMD, nc, -z, 127.0.0.1, "1883"]
      interval: 5s
      timeout: 5s

  redis:
    image: redis:8.2-alpine
    restart: unless-stopped
    depends_on:
      secrets: { condition: service_completed_successfully }
    init: true
    command: [redis-server, /etc/redis.conf]
    volumes:
      - ./infra/redis.conf:/etc/redis.conf:ro
      - redis:/data
      - secrets:/run/wattherd:ro
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -qE 'PONG|NOAUTH'"]
      interval: 5s
      timeout: 5s

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:${WATTHERD_PROMETHEUS_PORT:-9090}:9090"]
    volumes:
      - ./infra/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/healthy"]
      interval: 10s
      timeout: 5s

  alertmanager:
    image: prom/alertmanager:v0.28.1
    restart: unless-stopped
    command: [--config.file=/etc/alertmanager/alertmanager.yml, --storage.path=/alertmanager, --cluster.listen-address=]
    ports: ["127.0.0.1:${WATTHERD_ALERTMANAGER_PORT:-9093}:9093"]
    extra_hosts: ["host.docker.internal:host-gateway"]
    volumes:
      - ${WATTHERD_ALERTMANAGER_CONFIG:-./infra/alertmanager/alertmanager.yml}:/etc/alertmanager/alertmanager.yml:ro
      - alertmanager:/alertmanager
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9093/-/healthy"]
      interval: 10s
      timeout: 5s

  # For viewing only, on loopback: nobody can sign in.
  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:${WATTHERD_GRAFANA_PORT:-3000}:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/wattherd.json
    volumes:
      - ./infra/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./infra/grafana/dashboards:/etc/grafana/dashboards:ro
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      timeout: 5s

volumes:
  state:
  secrets:
  keys:
  mosquitto:
  redis:
  prometheus:
  alertmanager:
