# Prometheus alerts for slubd.
groups:
  - name: slubd
    rules:
      - alert: SlubdDown
        expr: up{job=~"slubd.*"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "slubd on {{ $labels.instance }} does not answer"
          description: "Its clients go on, but caches cannot grow and the dead are not cleaned up."

      - alert: SlubdHeapNearlyFull
        expr: 1 - slubd_heap_free_bytes / slubd_heap_size_bytes > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The heap on {{ $labels.instance }} is {{ $value | humanizePercentage }} full"
          description: "slubctl top shows who holds it; slubctl shrink and resize make room."

      # A restart forgets the failures of destroyed caches, and increase() would take the rest for new.
      - alert: SlubdAllocationsFailing
        expr: slubd_allocation_failures_total > min_over_time(slubd_allocation_failures_total[5m])
        labels:
          severity: critical
        annotations:
          summary: "Allocations are failing on {{ $labels.instance }}"
          description: "The heap is full, or a quota or a cache's limit has been reached."

      # Use rises and falls with load, so a leak shows in the lows. The low must have risen in each
      # quarter of the last hour, and by 1% of the heap in all.
      - alert: SlubdClientOnlyGrows
        expr: |
          (min_over_time(slubd_client_bytes[15m]) - min_over_time(slubd_client_bytes[15m] offset 45m)
            > on (job, instance) group_left 0.01 * slubd_heap_size_bytes)
          and min_over_time(slubd_client_bytes[15m])
            > min_over_time(slubd_client_bytes[15m] offset 15m)
          and min_over_time(slubd_client_bytes[15m] offset 15m)
            > min_over_time(slubd_client_bytes[15m] offset 30m)
          and min_over_time(slubd_client_bytes[15m] offset 30m)
            > min_over_time(slubd_client_bytes[15m] offset 45m)
          and slubd_client_bytes
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.command }}
            ({{ if eq $labels.pid "0" }}owner {{ $labels.owner }}{{ else }}PID {{ $labels.pid }}{{ end }})
            on {{ $labels.instance }} only grows
          description: "It gained {{ $value | humanize1024 }}B in 45 minutes."

      # The same for persistent objects, which ending the process does not free.
      - alert: SlubdProgramOnlyGrows
        expr: |
          (min_over_time(slubd_program_bytes[15m]) - min_over_time(slubd_program_bytes[15m] offset 45m)
            > on (job, instance) group_left 0.01 * slubd_heap_size_bytes)
          and min_over_time(slubd_program_bytes[15m])
            > min_over_time(slubd_program_bytes[15m] offset 15m)
          and min_over_time(slubd_program_bytes[15m] offset 15m)
            > min_over_time(slubd_program_bytes[15m] offset 30m)
          and min_over_time(slubd_program_bytes[15m] offset 30m)
            > min_over_time(slubd_program_bytes[15m] offset 45m)
          and slubd_program_bytes
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The persistent objects of {{ $labels.command }} on {{ $labels.instance }} only grow"
          description: "They gained {{ $value | humanize1024 }}B in 45 minutes."

      # The same for a map. One that evicts, or has a limit of bytes, is meant to fill.
      - alert: SlubdMapOnlyGrows
        expr: |
          (min_over_time(slubd_map_bytes[15m]) - min_over_time(slubd_map_bytes[15m] offset 45m)
            > on (job, instance) group_left 0.01 * slubd_heap_size_bytes)
          and min_over_time(slubd_map_bytes[15m])
            > min_over_time(slubd_map_bytes[15m] offset 15m)
          and min_over_time(slubd_map_bytes[15m] offset 15m)
            > min_over_time(slubd_map_bytes[15m] offset 30m)
          and min_over_time(slubd_map_bytes[15m] offset 30m)
            > min_over_time(slubd_map_bytes[15m] offset 45m)
          and slubd_map_limit_bytes == 0
          and slubd_map_evicts == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The map {{ $labels.map }} on {{ $labels.instance }} only grows"
          description: "It gained {{ $value | humanize1024 }}B in 45 minutes."

      # Most hosts have no hugetlb pool, and transparent huge pages serve them well.
      - alert: SlubdHugePagesFallback
        expr: |
          slubd_node_hugetlb_fallback == 1
            and (slubd_node_page_size_bytes < 2097152
              or min_over_time(slubd_node_hugetlb_fallback[7d]) == 0)
        for: 5m
        labels:
          severity: info
        annotations:
          summary: "Node {{ $labels.node }} on {{ $labels.instance }} got no hugetlb pages"
          description: "Reserve some before the heap is next created, or set hugepages = off."

      # The depth includes the claimed messages, which take up room too.
      - alert: SlubdChannelStaysFull
        expr: slubd_channel_depth_objects >= slubd_channel_capacity_objects
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The channel {{ $labels.channel }} on {{ $labels.instance }} stays full"
          description: "Its receivers are gone, stuck or too slow; slubctl channels shows who has it open."

      - alert: SlubdTransientChannelStaysFull
        expr: slubd_transient_full_seconds >= 600
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ if eq $labels.kind "inbox" }}An inbox{{ else }}A transient channel{{ end }}
            on {{ $labels.instance }} stays full
          description: "Its receivers are stuck or too slow; slubctl channels lists the fullest first."

      - alert: SlubdMessageKeepsComingBack
        expr: slubd_channel_highest_attempts >= 10 or slubd_transient_highest_attempts >= 10
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            A message in {{ or $labels.channel "a transient channel" }} on {{ $labels.instance }}
            has been claimed {{ $value }} times
          description: "It may kill its workers; slubctl channels gives its ref."
