# For `promtool test rules`. Each alert is silent at minute 9, and fires after the trouble that begins at minute 10.
rule_files: [../../deploy/chart/files/rules.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'sojourn_leader{job="sojourn",instance="a"}', values: 1x9 0x30}
      - {series: 'sojourn_leader{job="sojourn",instance="b"}', values: 0x40}
    alert_rule_test:
      - {alertname: SojournHasNoLeader, eval_time: 9m, exp_alerts: []}
      - alertname: SojournHasNoLeader
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: sojourn, severity: critical}
            exp_annotations: {summary: "No replica leads, so sessions are neither placed nor drained."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_state_lost_total{namespace="games",pool="rooms",reason="ServerGone"}', values: 0x9 3x30}
    alert_rule_test:
      - {alertname: SojournLostState, eval_time: 9m, exp_alerts: []}
      - alertname: SojournLostState
        eval_time: 11m
        exp_alerts:
          - exp_labels: {namespace: games, pool: rooms, severity: critical}
            exp_annotations: {summary: "Sessions of games/rooms went on without their state."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_failover_held{namespace="games",pool="rooms"}', values: 0x9 1x30}
    alert_rule_test:
      - {alertname: SojournFailoverHeld, eval_time: 9m, exp_alerts: []}
      - alertname: SojournFailoverHeld
        eval_time: 13m
        exp_alerts:
          - exp_labels: {namespace: games, pool: rooms, severity: critical}
            exp_annotations: {summary: "Most servers of games/rooms are unready at once."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_sessions{namespace="games",pool="rooms",phase="Pending"}', values: 0 0 0 0 0 0 0 4 4 0 2x30}
      - {series: 'sojourn_sessions{namespace="games",pool="rooms",phase="Assigned"}', values: 9x40}
    alert_rule_test:
      - {alertname: SojournSessionsPending, eval_time: 9m, exp_alerts: []}
      - alertname: SojournSessionsPending
        eval_time: 16m
        exp_alerts:
          - exp_labels: {namespace: games, pool: rooms, severity: warning}
            exp_annotations: {summary: "Sessions of games/rooms have no server."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_handoff_failures_total{namespace="games",pool="rooms",reason="Load"}', values: 0 1x8 2+1x30}
    alert_rule_test:
      - {alertname: SojournHandoffsFailing, eval_time: 9m, exp_alerts: []}
      - alertname: SojournHandoffsFailing
        eval_time: 22m
        exp_alerts:
          - exp_labels: {namespace: games, pool: rooms, severity: warning}
            exp_annotations: {summary: "Handoffs in games/rooms keep failing."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_server_load{namespace="games",pool="rooms",server="rooms-1"}', values: 50x40}
      - {series: 'sojourn_server_capacity{namespace="games",pool="rooms",server="rooms-1"}', values: 50x9 40x30}
    alert_rule_test:
      - {alertname: SojournServerOverCapacity, eval_time: 9m, exp_alerts: []}
      - alertname: SojournServerOverCapacity
        eval_time: 21m
        exp_alerts:
          - exp_labels: {server: rooms-1, namespace: games, pool: rooms, severity: warning}
            exp_annotations: {summary: "rooms-1 is over capacity, and its excess has nowhere to go."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_errors_total{namespace="games",pool="rooms",reason="SessionWrite"}', values: 0 1x8 2+1x30}
    alert_rule_test:
      - {alertname: SojournWritesFailing, eval_time: 9m, exp_alerts: []}
      - alertname: SojournWritesFailing
        eval_time: 22m
        exp_alerts:
          - exp_labels: {namespace: games, pool: rooms, severity: warning}
            exp_annotations: {summary: "The operator's writes for games/rooms keep failing."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_late_slots_total{namespace="games",pool="rooms"}', values: 0 1x8 2+1x30}
    alert_rule_test:
      - {alertname: SojournFallingBehind, eval_time: 9m, exp_alerts: []}
      - alertname: SojournFallingBehind
        eval_time: 27m
        exp_alerts:
          - exp_labels: {namespace: games, pool: rooms, severity: warning}
            exp_annotations: {summary: "The operator does not keep up with the slots of games/rooms."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_rollout_held{namespace="games",pool="rooms"}', values: 0x9 1x30}
    alert_rule_test:
      - {alertname: SojournRolloutHeld, eval_time: 12m, exp_alerts: []}
      - alertname: SojournRolloutHeld
        eval_time: 16m
        exp_alerts:
          - exp_labels: {namespace: games, pool: rooms, severity: warning}
            exp_annotations: {summary: "A new revision of games/rooms cannot take sessions over, so its rollout is held."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_no_room_to_drain{namespace="games",pool="rooms"}', values: 0x9 1x30}
    alert_rule_test:
      - {alertname: SojournNoRoomToDrain, eval_time: 12m, exp_alerts: []}
      - alertname: SojournNoRoomToDrain
        eval_time: 16m
        exp_alerts:
          - exp_labels: {namespace: games, pool: rooms, severity: warning}
            exp_annotations: {summary: "Deleting a pod of games/rooms would lose sessions for lack of room."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_quarantined_sessions{namespace="games",pool="rooms"}', values: 0x9 1x30}
    alert_rule_test:
      - {alertname: SojournSessionsQuarantined, eval_time: 12m, exp_alerts: []}
      - alertname: SojournSessionsQuarantined
        eval_time: 16m
        exp_alerts:
          - exp_labels: {namespace: games, pool: rooms, severity: warning}
            exp_annotations: {summary: "Sessions of games/rooms are set aside because they crash their servers."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_watch_errors_total{job="sojourn",instance="a",resource="pods"}', values: 0x9 1+1x30}
    alert_rule_test:
      - {alertname: SojournWatchesFailing, eval_time: 9m, exp_alerts: []}
      - alertname: SojournWatchesFailing
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: sojourn, instance: a, severity: warning}
            exp_annotations: {summary: "a keeps losing its watches, so its view of the cluster is old."}
  # The leader changes at minute 12, and nobody has the pool's series then. Every alert holds through that.
  - interval: 1m
    input_series:
      - {series: 'sojourn_state_lost_total{namespace="games",pool="rooms",instance="a"}', values: 0x11 stale}
      - {series: 'sojourn_state_lost_total{namespace="games",pool="rooms",instance="b"}', values: _x13 3x9}
      - {series: 'sojourn_last_state_loss_timestamp_seconds{namespace="games",pool="rooms",instance="a"}', values: 0x11 stale}
      - {series: 'sojourn_last_state_loss_timestamp_seconds{namespace="games",pool="rooms",instance="b"}', values: _x13 730x9}
      - {series: 'sojourn_sessions{namespace="games",pool="rooms",phase="Pending",instance="a"}', values: 1x11 stale}
      - {series: 'sojourn_sessions{namespace="games",pool="rooms",phase="Pending",instance="b"}', values: _x13 1x9}
      - {series: 'sojourn_server_load{namespace="games",pool="rooms",server="rooms-1",instance="a"}', values: 9x11 stale}
      - {series: 'sojourn_server_load{namespace="games",pool="rooms",server="rooms-1",instance="b"}', values: _x13 9x9}
      - {series: 'sojourn_server_capacity{namespace="games",pool="rooms",server="rooms-1",instance="a"}', values: 5x11 stale}
      - {series: 'sojourn_server_capacity{namespace="games",pool="rooms",server="rooms-1",instance="b"}', values: _x13 5x9}
      - {series: 'sojourn_failover_held{namespace="games",pool="rooms",instance="a"}', values: 1x11 stale}
      - {series: 'sojourn_failover_held{namespace="games",pool="rooms",instance="b"}', values: _x13 1x9}
      - {series: 'sojourn_rollout_held{namespace="games",pool="rooms",instance="a"}', values: 1x11 stale}
      - {series: 'sojourn_rollout_held{namespace="games",pool="rooms",instance="b"}', values: _x13 1x9}
      - {series: 'sojourn_no_room_to_drain{namespace="games",pool="rooms",instance="a"}', values: 1x11 stale}
      - {series: 'sojourn_no_room_to_drain{namespace="games",pool="rooms",instance="b"}', values: _x13 1x9}
      - {series: 'sojourn_quarantined_sessions{namespace="games",pool="rooms",instance="a"}', values: 1x11 stale}
      - {series: 'sojourn_quarantined_sessions{namespace="games",pool="rooms",instance="b"}', values: _x13 1x9}
      - {series: 'sojourn_handoff_failures_total{namespace="games",pool="rooms",instance="a"}', values: 0+1x11 stale}
      - {series: 'sojourn_handoff_failures_total{namespace="games",pool="rooms",instance="b"}', values: _x13 0+1x9}
      - {series: 'sojourn_errors_total{namespace="games",pool="rooms",instance="a"}', values: 0+1x11 stale}
      - {series: 'sojourn_errors_total{namespace="games",pool="rooms",instance="b"}', values: _x13 0+1x9}
      - {series: 'sojourn_late_slots_total{namespace="games",pool="rooms",instance="a"}', values: 0+1x11 stale}
      - {series: 'sojourn_late_slots_total{namespace="games",pool="rooms",instance="b"}', values: _x13 0+1x9}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing", namespace="games", alertname!="SojournFallingBehind"})
        eval_time: 13m
        exp_samples: [{labels: "{}", value: 9}]
      - expr: count(ALERTS{alertstate="firing", alertname="SojournFallingBehind"})
        eval_time: 17m
        exp_samples: [{labels: "{}", value: 1}]
  - interval: 1m
    input_series:
      - {series: 'sojourn_host_save_failures_total{namespace="games",pod="rooms-1"}', values: 0 0 1x7 30+30x30}
    alert_rule_test:
      - {alertname: SojournSavesFailing, eval_time: 9m, exp_alerts: []}
      - alertname: SojournSavesFailing
        eval_time: 16m
        exp_alerts:
          - exp_labels: {namespace: games, pod: rooms-1, severity: critical}
            exp_annotations: {summary: "games/rooms-1 keeps failing to save its sessions."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_host_held_reply_seconds_count{namespace="games",pod="rooms-1"}', values: 0+100x40}
      - {series: 'sojourn_host_held_reply_seconds_sum{namespace="games",pod="rooms-1"}', values: 0+2x9 318+300x30}
    alert_rule_test:
      - {alertname: SojournRepliesHeld, eval_time: 9m, exp_alerts: []}
      - alertname: SojournRepliesHeld
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: games, pod: rooms-1, severity: warning}
            exp_annotations: {summary: "Replies of games/rooms-1 wait over a second for their saves."}
  - interval: 1m
    input_series:
      - {series: 'sojourn_host_server_healthy{namespace="games",pod="rooms-1"}', values: 1x9 0x30}
    alert_rule_test:
      - {alertname: SojournServerHangs, eval_time: 9m, exp_alerts: []}
      - alertname: SojournServerHangs
        eval_time: 13m
        exp_alerts:
          - exp_labels: {namespace: games, pod: rooms-1, severity: critical}
            exp_annotations: {summary: "The server in games/rooms-1 answers nothing."}
