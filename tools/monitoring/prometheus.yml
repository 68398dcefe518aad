# Scrapes a fleet of slubd daemons, one on each host. Paths are relative to this file.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - slubd.rules.yml

# The alert SlubdDown knows a daemon by a job name that starts with "slubd".
scrape_configs:
  # slubd --http 127.0.0.1:9380, on the host of Prometheus.
  - job_name: slubd
    static_configs:
      - targets: ["127.0.0.1:9380"]

  # Other hosts, through mutual TLS, with the files that slubd-certs makes.
  - job_name: slubd-tls
    scheme: https
    tls_config:
      ca_file: certs/ca.crt
      cert_file: certs/prometheus.crt
      key_file: certs/prometheus.key
    static_configs:
      - targets: ["host1.example:9380"]
