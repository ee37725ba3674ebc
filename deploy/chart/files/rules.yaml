# A pool's series are missing while the leader changes, and the new leader's counters start afresh.
# So gauges are read with last_over_time, and a loss also by the time that the statuses give it.
groups:
  - name: sojourn
    rules:
      - alert: SojournHasNoLeader
        expr: sum by (job) (sojourn_leader) < 1 or absent(sojourn_leader)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica leads, so sessions are neither placed nor drained.
      - alert: SojournLostState
        expr: >-
          sum by (namespace, pool) (increase(sojourn_state_lost_total[10m])) > 0
          or time() - max by (namespace, pool) (last_over_time(sojourn_last_state_loss_timestamp_seconds[10m]) > 0) < 600
        labels: {severity: critical}
        annotations:
          summary: Sessions of {{ $labels.namespace }}/{{ $labels.pool }} went on without their state.
      - alert: SojournFailoverHeld
        expr: max by (namespace, pool) (last_over_time(sojourn_failover_held[2m])) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Most servers of {{ $labels.namespace }}/{{ $labels.pool }} are unready at once.
      - alert: SojournSessionsPending
        expr: max by (namespace, pool) (last_over_time(sojourn_sessions{phase="Pending"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Sessions of {{ $labels.namespace }}/{{ $labels.pool }} have no server.
      - alert: SojournHandoffsFailing
        expr: sum by (namespace, pool) (increase(sojourn_handoff_failures_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Handoffs in {{ $labels.namespace }}/{{ $labels.pool }} keep failing.
      - alert: SojournServerOverCapacity
        expr: max by (namespace, pool, server) (last_over_time(sojourn_server_load[2m]) - last_over_time(sojourn_server_capacity[2m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} is over capacity, and its excess has nowhere to go."
      - alert: SojournWritesFailing
        expr: sum by (namespace, pool) (increase(sojourn_errors_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The operator's writes for {{ $labels.namespace }}/{{ $labels.pool }} keep failing.
      - alert: SojournFallingBehind
        expr: sum by (namespace, pool) (increase(sojourn_late_slots_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The operator does not keep up with the slots of {{ $labels.namespace }}/{{ $labels.pool }}.
      - alert: SojournRolloutHeld
        expr: max by (namespace, pool) (last_over_time(sojourn_rollout_held[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A new revision of {{ $labels.namespace }}/{{ $labels.pool }} cannot take sessions over, so its rollout is held.
      - alert: SojournNoRoomToDrain
        expr: max by (namespace, pool) (last_over_time(sojourn_no_room_to_drain[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Deleting a pod of {{ $labels.namespace }}/{{ $labels.pool }} would lose sessions for lack of room.
      - alert: SojournSessionsQuarantined
        expr: max by (namespace, pool) (last_over_time(sojourn_quarantined_sessions[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Sessions of {{ $labels.namespace }}/{{ $labels.pool }} are set aside because they crash their servers.
      - alert: SojournWatchesFailing
        expr: sum by (job, instance) (increase(sojourn_watch_errors_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps losing its watches, so its view of the cluster is old."
      - alert: SojournSavesFailing
        expr: sum by (namespace, pod) (increase(sojourn_host_save_failures_total[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} keeps failing to save its sessions."
      - alert: SojournRepliesHeld
        expr: >-
          sum by (namespace, pod) (rate(sojourn_host_held_reply_seconds_sum[5m]))
          / sum by (namespace, pod) (rate(sojourn_host_held_reply_seconds_count[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Replies of {{ $labels.namespace }}/{{ $labels.pod }} wait over a second for their saves.
      - alert: SojournServerHangs
        expr: min by (namespace, pod) (sojourn_host_server_healthy) < 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The server in {{ $labels.namespace }}/{{ $labels.pod }} answers nothing.
