# Three primaries, three replicas and Prometheus. From this folder: docker compose up
# Clients on this machine connect to 127.0.0.1, ports 7001 to 7006.

x-build: &build
  context: ..
  dockerfile: deploy/Dockerfile
  args:
    RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
    RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}

x-node: &node
  build: *build
  restart: unless-stopped
  # Docker kills a node after this long, even in the middle of its final save.
  stop_grace_period: 1h
  entrypoint:
    - keysweep-server
    - --bind=*
    # The ports are published on loopback only.
    - --protected-mode=no
    - --appendonly=yes
    - --cluster-enabled=yes
    - --cluster-secret=${CLUSTER_SECRET:-}
    - --cluster-announce-ip=127.0.0.1
    - --cluster-node-timeout=${NODE_TIMEOUT:-5000}

services:
  node1:
    <<: *node
    command: --port 7001 --cluster-peer-host node1
    environment: [KEYSWEEP_PORT=7001]
    ports: ["127.0.0.1:7001:7001"]
    volumes: ["node1:/data"]
  node2:
    <<: *node
    command: --port 7002 --cluster-peer-host node2
    environment: [KEYSWEEP_PORT=7002]
    ports: ["127.0.0.1:7002:7002"]
    volumes: ["node2:/data"]
  node3:
    <<: *node
    command: --port 7003 --cluster-peer-host node3
    environment: [KEYSWEEP_PORT=7003]
    ports: ["127.0.0.1:7003:7003"]
    volumes: ["node3:/data"]
  node4:
    <<: *node
    command: --port 7004 --cluster-peer-host node4
    environment: [KEYSWEEP_PORT=7004]
    ports: ["127.0.0.1:7004:7004"]
    volumes: ["node4:/data"]
  node5:
    <<: *node
    command: --port 7005 --cluster-peer-host node5
    environment: [KEYSWEEP_PORT=7005]
    ports: ["127.0.0.1:7005:7005"]
    volumes: ["node5:/data"]
  node6:
    <<: *node
    command: --port 7006 --cluster-peer-host node6
    environment: [KEYSWEEP_PORT=7006]
    ports: ["127.0.0.1:7006:7006"]
    volumes: ["node6:/data"]

  form-cluster:
    build: *build
    entrypoint: form-cluster.sh
    command: 3 node1:7001 node2:7002 node3:7003 node4:7004 node5:7005 node6:7006
    healthcheck: { disable: true }
    depends_on: [node1, node2, node3, node4, node5, node6]

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v2.53.4}
    restart: unless-stopped
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus

  # Only with: docker compose --profile grafana up
  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:11.6.0}
    profiles: [grafana]
    restart: unless-stopped
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    environment:
      # Anyone who reaches the port may look, and nobody can log in.
      - GF_AUTH_ANONYMOUS_ENABLED=true
      - GF_AUTH_BASIC_ENABLED=false
      - GF_AUTH_DISABLE_LOGIN_FORM=true
      - GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH=/etc/grafana/dashboards/keysweep.json
    volumes:
      - ./grafana/datasources.yml:/etc/grafana/provisioning/datasources/keysweep.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/keysweep.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/keysweep.json:ro
    depends_on: [prometheus]

volumes:
  node1:
  node2:
  node3:
  node4:
  node5:
  node6:
  prometheus:
