# For `promtool test rules`: each alert fires when it should, and not on what only looks like it.
rule_files:
  - ../../../tools/monitoring/slubd.rules.yml
evaluation_interval: 1m

tests:
  - name: down
    interval: 1m
    input_series:
      - { series: 'up{job="slubd-tls", instance="gone"}', values: 1 0x9 }
      - { series: 'up{job="slubd", instance="restarted"}', values: 1 1 0 1 0 1x5 }
      - { series: 'up{job="node", instance="other"}', values: 0x10 }
    alert_rule_test:
      - { alertname: SlubdDown, eval_time: 2m }
      - alertname: SlubdDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: slubd-tls, instance: gone }
            exp_annotations:
              summary: slubd on gone does not answer
              description: Its clients go on, but caches cannot grow and the dead are not cleaned up.

  - name: nearly full
    interval: 1m
    input_series:
      - { series: 'slubd_heap_size_bytes{instance="full"}', values: 1000x10 }
      - { series: 'slubd_heap_free_bytes{instance="full"}', values: 50x10 }
      - { series: 'slubd_heap_size_bytes{instance="busy"}', values: 1000x10 }
      - { series: 'slubd_heap_free_bytes{instance="busy"}', values: 110x10 }
      - { series: 'slubd_heap_size_bytes{instance="burst"}', values: 1000x10 }
      - { series: 'slubd_heap_free_bytes{instance="burst"}', values: 500x3 0x3 500x3 }
    alert_rule_test:
      - { alertname: SlubdHeapNearlyFull, eval_time: 4m }
      - alertname: SlubdHeapNearlyFull
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, instance: full }
            exp_annotations:
              summary: The heap on full is 95% full
              description: slubctl top shows who holds it; slubctl shrink and resize make room.

  - name: failing
    interval: 1m
    input_series:
      - { series: 'slubd_allocation_failures_total{instance="now"}', values: 0x5 1x10 }
      - { series: 'slubd_allocation_failures_total{instance="long ago"}', values: 40x16 }
      - { series: 'slubd_allocation_failures_total{instance="new heap"}', values: 40x5 0x10 }
      - { series: 'slubd_allocation_failures_total{instance="restarted"}', values: 40x5 25x10 }
    alert_rule_test:
      - { alertname: SlubdAllocationsFailing, eval_time: 5m }
      - alertname: SlubdAllocationsFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, instance: now }
            exp_annotations:
              summary: Allocations are failing on now
              description: The heap is full, or a quota or a cache's limit has been reached.
      - { alertname: SlubdAllocationsFailing, eval_time: 15m }

  - name: a client only grows
    interval: 5m
    input_series:
      - { series: 'slubd_heap_size_bytes{instance="a"}', values: 1000000x24 }
      - { series: 'slubd_client_bytes{instance="a", pid="1", command="leak"}', values: 0+2048x24 }
      - series: 'slubd_client_bytes{instance="a", pid="2", command="leak under load"}'
        values: >-
          0 90000 90000 10240 90000 90000 20480 90000 90000 30720 90000 90000 40960 90000 90000
          51200 90000 90000
      - series: 'slubd_client_bytes{instance="a", pid="3", command="load"}'
        values: >-
          0 20000 30000 0 40000 50000 0 60000 70000 0 80000 90000 0 100000 110000 0 120000 130000
      - series: 'slubd_client_bytes{instance="a", pid="4", command="warms up"}'
        values: 0+20000x5 100000x18
      - series: 'slubd_client_bytes{instance="a", pid="5", command="one step"}'
        values: 0x8 100000x15
      - { series: 'slubd_client_bytes{instance="a", pid="6", command="trickle"}', values: 0+64x24 }
      - series: 'slubd_client_bytes{instance="a", pid="7", command="ended"}'
        values: 0+2048x14 stale
    alert_rule_test:
      - { alertname: SlubdClientOnlyGrows, eval_time: 55m }
      - alertname: SlubdClientOnlyGrows
        eval_time: 81m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, pid: "1", command: leak }
            exp_annotations:
              summary: leak (PID 1) on a only grows
              description: It gained 18kiB in 45 minutes.
          - exp_labels: { severity: warning, instance: a, pid: "2", command: leak under load }
            exp_annotations:
              summary: leak under load (PID 2) on a only grows
              description: It gained 30kiB in 45 minutes.

  - name: a program only grows
    interval: 5m
    input_series:
      - { series: 'slubd_heap_size_bytes{instance="a"}', values: 1000000x24 }
      - { series: 'slubd_program_bytes{instance="a", command="leak"}', values: 0+2048x24 }
      - { series: 'slubd_program_bytes{instance="a", command="loader"}', values: 0x8 100000x15 }
      - { series: 'slubd_program_bytes{instance="a", command="trickle"}', values: 0+64x24 }
      - { series: 'slubd_program_bytes{instance="a", command="freed"}', values: 0+2048x14 0x9 }
    alert_rule_test:
      - { alertname: SlubdProgramOnlyGrows, eval_time: 55m }
      - alertname: SlubdProgramOnlyGrows
        eval_time: 81m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, command: leak }
            exp_annotations:
              summary: The persistent objects of leak on a only grow
              description: They gained 18kiB in 45 minutes.

  - name: a map only grows
    interval: 5m
    input_series:
      - { series: 'slubd_heap_size_bytes{instance="a"}', values: 1000000x24 }
      - { series: 'slubd_map_bytes{instance="a", map="leak"}', values: 0+2048x24 }
      - { series: 'slubd_map_limit_bytes{instance="a", map="leak"}', values: 0x24 }
      - { series: 'slubd_map_evicts{instance="a", map="leak"}', values: 0x24 }
      - { series: 'slubd_map_bytes{instance="a", map="loaded"}', values: 0x8 100000x15 }
      - { series: 'slubd_map_limit_bytes{instance="a", map="loaded"}', values: 0x24 }
      - { series: 'slubd_map_evicts{instance="a", map="loaded"}', values: 0x24 }
      - { series: 'slubd_map_bytes{instance="a", map="limited"}', values: 0+2048x24 }
      - { series: 'slubd_map_limit_bytes{instance="a", map="limited"}', values: 90000x24 }
      - { series: 'slubd_map_evicts{instance="a", map="limited"}', values: 0x24 }
      - { series: 'slubd_map_bytes{instance="a", map="cache"}', values: 0+2048x24 }
      - { series: 'slubd_map_limit_bytes{instance="a", map="cache"}', values: 0x24 }
      - { series: 'slubd_map_evicts{instance="a", map="cache"}', values: 1x24 }
    alert_rule_test:
      - { alertname: SlubdMapOnlyGrows, eval_time: 55m }
      - alertname: SlubdMapOnlyGrows
        eval_time: 81m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, map: leak }
            exp_annotations:
              summary: The map leak on a only grows
              description: It gained 18kiB in 45 minutes.

  - name: fallback
    interval: 1m
    input_series:
      - { series: 'slubd_node_hugetlb_fallback{instance="a", node="0"}', values: 0x10 }
      - { series: 'slubd_node_hugetlb_fallback{instance="a", node="1"}', values: 1x10 }
      - { series: 'slubd_node_page_size_bytes{instance="a", node="1"}', values: 4096x10 }
      # Transparent huge pages: node 2 has never had others, and node 3 has lost its pool.
      - { series: 'slubd_node_hugetlb_fallback{instance="a", node="2"}', values: 1x10 }
      - { series: 'slubd_node_page_size_bytes{instance="a", node="2"}', values: 2097152x10 }
      - { series: 'slubd_node_hugetlb_fallback{instance="a", node="3"}', values: 0 1x9 }
      - { series: 'slubd_node_page_size_bytes{instance="a", node="3"}', values: 2097152x10 }
    alert_rule_test:
      - { alertname: SlubdHugePagesFallback, eval_time: 4m }
      - alertname: SlubdHugePagesFallback
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: info, instance: a, node: "1" }
            exp_annotations:
              summary: Node 1 on a got no hugetlb pages
              description: Reserve some before the heap is next created, or set hugepages = off.
          - exp_labels: { severity: info, instance: a, node: "3" }
            exp_annotations:
              summary: Node 3 on a got no hugetlb pages
              description: Reserve some before the heap is next created, or set hugepages = off.

  - name: a channel stays full
    interval: 1m
    input_series:
      - { series: 'slubd_channel_capacity_objects{instance="a", channel="stuck"}', values: 8x14 }
      - { series: 'slubd_channel_depth_objects{instance="a", channel="stuck"}', values: 0 8x13 }
      - { series: 'slubd_channel_capacity_objects{instance="a", channel="bursts"}', values: 8x14 }
      - { series: 'slubd_channel_depth_objects{instance="a", channel="bursts"}', values: 8x6 0 8x6 }
      - { series: 'slubd_channel_capacity_objects{instance="a", channel="roomy"}', values: 64x14 }
      - { series: 'slubd_channel_depth_objects{instance="a", channel="roomy"}', values: 63x14 }
    alert_rule_test:
      - { alertname: SlubdChannelStaysFull, eval_time: 10m }
      - alertname: SlubdChannelStaysFull
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, channel: stuck }
            exp_annotations:
              summary: The channel stuck on a stays full
              description: >-
                Its receivers are gone, stuck or too slow; slubctl channels shows who has it open.

  - name: an inbox stays full
    interval: 1m
    input_series:
      - { series: 'slubd_transient_full_seconds{instance="a", kind="inbox"}', values: 0+60x14 }
      - { series: 'slubd_transient_full_seconds{instance="a", kind="named"}', values: 120x14 }
    alert_rule_test:
      - { alertname: SlubdTransientChannelStaysFull, eval_time: 9m }
      - alertname: SlubdTransientChannelStaysFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, kind: inbox }
            exp_annotations:
              summary: An inbox on a stays full
              description: >-
                Its receivers are stuck or too slow; slubctl channels lists the fullest first.

  - name: a message keeps coming back
    interval: 1m
    input_series:
      - { series: 'slubd_channel_highest_attempts{instance="a", channel="jobs"}', values: 0+10x8 }
      - { series: 'slubd_channel_highest_attempts{instance="a", channel="retries"}', values: 3x8 }
      - { series: 'slubd_transient_highest_attempts{instance="a", kind="named"}', values: 0 12x7 }
    alert_rule_test:
      - { alertname: SlubdMessageKeepsComingBack, eval_time: 5m }
      - alertname: SlubdMessageKeepsComingBack
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, channel: jobs }
            exp_annotations:
              summary: A message in jobs on a has been claimed 70 times
              description: It may kill its workers; slubctl channels gives its ref.
          - exp_labels: { severity: warning, instance: a, kind: named }
            exp_annotations:
              summary: A message in a transient channel on a has been claimed 12 times
              description: It may kill its workers; slubctl channels gives its ref.
