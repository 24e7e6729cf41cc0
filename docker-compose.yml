# docs/guides/compose.md has the variables, and the folders of the site.
name: wattherd

x-config: &config ${WATTHERD_CONFIG:-./infra/wattherd.toml}:/etc/wattherd/wattherd.toml:ro
x-prices: &prices ${WATTHERD_SITE:-./infra/site}/prices:/etc/wattherd/prices:ro
x-market: &market ${WATTHERD_SITE:-./infra/site}/market:/etc/wattherd/market

x-environment: &environment
  WATTHERD_MQTT_URL: mqtt://mosquitto:1884
  WATTHERD_REDIS_URL: redis://redis:6379
  WATTHERD_OCPP_URL: ${WATTHERD_OCPP_URL:-ws://${WATTHERD_HOST:-localhost}:${WATTHERD_OCPP_PORT:-9000}/ocpp}
  WATTHERD_CONSOLE_URL: ${WATTHERD_CONSOLE_URL:-http://localhost:${WATTHERD_CONSOLE_PORT:-8000}}

# Only the console and the commands reach the database.
x-records: &records
  networks: [default, database]
  environment: { <<: *environment, WATTHERD_DATABASE_URL: "postgresql://wattherd@postgres/wattherd" }

# Only `secrets` builds it: builds that share a tag race.
x-image: &image
  image: wattherd:local
  pull_policy: never

x-service: &service
  <<: *image
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp, "/var/lib/wattherd:uid=10001"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment: *environment
  depends_on: &servers
    mosquitto: &healthy { condition: service_healthy }
    redis: *healthy
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9100/health', timeout=3)"]
    interval: 10s
    timeout: 5s
    start_period: 120s

x-console: &console
  <<: [*records, *service]
  tmpfs: [/tmp]
  volumes:
    - *config
    - *prices
    - *market
    - console-secrets:/run/wattherd:ro
    - console-secrets:/etc/wattherd/keys:ro
    - console:/var/lib/wattherd
    - state:/var/lib/ledger

x-backup: &backup
  <<: [*records, *image]
  profiles: [tools]
  user: root
  volumes:
    - *config
    - ./infra/backup.sh:/backup.sh:ro
    - ${WATTHERD_SITE:-./infra/site}/backups:/backups
    - console:/var/lib/wattherd
    - state:/var/lib/ledger
    - gateway:/var/lib/gateway
    - secrets:/run/wattherd
  depends_on: { redis: *healthy, postgres: *healthy }

services:
  ingest:
    <<: *service
    command: [run, ingest]
    volumes: [*config, "ingest-secrets:/run/wattherd:ro"]
  forecaster:
    <<: *service
    command: [run, forecaster]
    environment: { <<: *environment, WATTHERD_ENTSOE_TOKEN: "${WATTHERD_ENTSOE_TOKEN:-}" }
    volumes: [*config, *prices, "forecaster-secrets:/run/wattherd:ro", "forecaster-secrets:/etc/wattherd/keys:ro"]
  optimizer:
    <<: *service
    command: [run, optimizer]
    tmpfs: [/tmp]
    volumes: [*config, *market, "optimizer-secrets:/run/wattherd:ro", "optimizer:/var/lib/wattherd"]
  dispatcher:
    <<: *service
    command: [run, dispatcher]
    volumes: [*config, "dispatcher-secrets:/run/wattherd:ro"]
  ledger:
    <<: *service
    command: [run, ledger]
    tmpfs: [/tmp]
    volumes:
      - *config
      - *prices
      - ${WATTHERD_SITE:-./infra/site}/market:/etc/wattherd/market:ro
      - ledger-secrets:/run/wattherd:ro
      - ledger-secrets:/etc/wattherd/keys:ro
      - state:/var/lib/wattherd
  grid:
    <<: *service
    command: [run, grid]
    volumes: [*config, "grid-secrets:/run/wattherd:ro", "grid-secrets:/etc/wattherd/keys:ro"]
  console:
    <<: *console
    command: [run, console]
    ports: ["${WATTHERD_CONSOLE_BIND:-127.0.0.1}:${WATTHERD_CONSOLE_PORT:-8000}:8000"]
    depends_on: { <<: *servers, postgres: *healthy }
  gateway:
    <<: *service
    command: [run, gateway]
    # It names itself so in the URLs of its TLS port.
    hostname: ${WATTHERD_HOST:-localhost}
    ports:
      - "${WATTHERD_BIND:-0.0.0.0}:${WATTHERD_OCPP_PORT:-9000}:9000"
      - "${WATTHERD_BIND:-0.0.0.0}:${WATTHERD_OCPP_TLS_PORT:-9443}:9443"
    tmpfs: [/tmp]
    volumes: [*config, "gateway-secrets:/run/wattherd:ro", "gateway-secrets:/etc/wattherd/keys:ro", "gateway:/var/lib/wattherd"]
  # Synthetic cars and prices, for a config with a [simulator] table.
  simulator:
    <<: *service
    command: [run, simulator]
    profiles: [simulator]
    volumes: [*config, *prices, "simulator-secrets:/run/wattherd:ro", "simulator-secrets:/etc/wattherd/keys:ro"]

  # Starts everything, and prints a link to the console. See infra/demo.env.
  demo:
    <<: *console
    profiles: [tools]
    restart: "no"
    command: [tokens, create, demo, --role, operator]
    depends_on:
      ingest: *healthy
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

  # Makes the passwords at each start, and hands them out. Also: docker compose run --rm secrets add charger ID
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
      - ./infra/hand_out.py:/hand_out.py:ro
      - ${WATTHERD_SITE:-./infra/site}:/site
      - secrets:/run/wattherd
      - state:/volumes/state
      - console:/volumes/console
      - gateway:/volumes/gateway
      - keys:/volumes/mosquitto-secrets
      - console-secrets:/volumes/console-secrets
      - dispatcher-secrets:/volumes/dispatcher-secrets
      - forecaster-secrets:/volumes/forecaster-secrets
      - gateway-secrets:/volumes/gateway-secrets
      - grid-secrets:/volumes/grid-secrets
      - ingest-secrets:/volumes/ingest-secrets
      - ledger-secrets:/volumes/ledger-secrets
      - optimizer-secrets:/volumes/optimizer-secrets
      - simulator-secrets:/volumes/simulator-secrets
      - redis-secrets:/volumes/redis-secrets
      - postgres-secrets:/volumes/postgres-secrets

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
      - ./infra/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
      - keys:/run/wattherd:ro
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
      - ./infra/store.sh:/store.sh:ro
      - redis:/data
      - redis-secrets:/run/wattherd:ro
    healthcheck:
      test: [CMD, sh, /store.sh]
      interval: 5s
      timeout: 5s
      start_period: 120s

  postgres:
    image: postgres:17.6-bookworm
    restart: unless-stopped
    depends_on:
      secrets: { condition: service_completed_successfully }
    networks: [database]
    environment:
      POSTGRES_PASSWORD_FILE: /run/wattherd/superuser
    volumes:
      - ./infra/postgres.sql:/docker-entrypoint-initdb.d/wattherd.sql:ro
      - postgres:/var/lib/postgresql/data
      - postgres-secrets:/run/wattherd:ro
    healthcheck:
      # By TCP, on which it does not listen while it is first set up.
      test: [CMD, pg_isready, -q, -h, 127.0.0.1, -U, wattherd]
      interval: 5s
      timeout: 5s
      start_period: 120s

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

networks:
  database: { internal: true }

volumes:
  state: # The ledger's, with the archive.
  console:
  gateway:
  optimizer:
  mosquitto:
  redis:
  postgres:
  prometheus:
  alertmanager:
  secrets: # All of them. The rest each hold one container's copies.
  keys: # The broker's.
  console-secrets:
  dispatcher-secrets:
  forecaster-secrets:
  gateway-secrets:
  grid-secrets:
  ingest-secrets:
  ledger-secrets:
  optimizer-secrets:
  simulator-secrets:
  redis-secrets:
  postgres-secrets:
