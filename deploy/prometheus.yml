global:
  scrape_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: keysweep
    static_configs:
      - targets: ["node1:9121", "node2:9121", "node3:9121", "node4:9121", "node5:9121", "node6:9121"]
