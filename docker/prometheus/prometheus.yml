global:
  scrape_interval: 10s
  evaluation_interval: 30s

rule_files:
  - alerts.yml

scrape_configs:
  # The alert LMEdgeDown knows this job by its name.
  - job_name: lmedge
    static_configs:
      - targets: ["lmedge:11500"]
