# A broker with Prometheus and Grafana, for one machine. docs/guides/deployment.md shows how to start it.
# The broker has neither tokens nor TLS, so every port is published on loopback only.
services:
  broker:
    build: ../..
    image: fairlane
    environment:
      FAIRLANE_INSECURE: "true"
    ports:
      - "127.0.0.1:7433:7433"
      - "127.0.0.1:9433:9433"
    volumes:
      - fairlane-data:/var/lib/fairlane
    # The broker sizes max_memory from this.
    mem_limit: 2g
    # More than 3 s above shutdown_grace.
    stop_grace_period: 30s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports:
      - "127.0.0.1:9090:9090"
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus-data:/prometheus
    cap_drop: [ALL]
    security_opt: ["no-new-privileges"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.2.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: "${GRAFANA_PASSWORD:?set it in deploy/compose/.env}"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fairlane.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    ports:
      - "127.0.0.1:3000:3000"
    volumes:
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana-data:/var/lib/grafana
    cap_drop: [ALL]
    security_opt: ["no-new-privileges"]
    restart: unless-stopped

volumes:
  fairlane-data:
  prometheus-data:
  grafana-data:
