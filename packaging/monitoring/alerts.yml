# Prometheus rules. The first expects the scrape job to be called "talkburst".
groups:
  - name: talkburst
    rules:
      - alert: TalkburstDown
        expr: up{job="talkburst"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer" }
      - alert: TalkburstStorageFailing
        expr: talkburst_storage_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has lost its storage, so nothing is recorded" }
      - alert: TalkburstRecordsLost
        expr: increase(talkburst_records_dropped_total[10m]) > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has lost records" }
      - alert: TalkburstOverloaded
        expr: increase(talkburst_overload_refusals_total[5m]) > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} refuses calls for overload" }
      - alert: TalkburstAudioLost
        expr: rate(talkburst_media_send_failures_total[5m]) > 1
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot send all its media" }
      - alert: TalkburstSlowGrants
        expr: histogram_quantile(0.95, sum by (instance, le) (rate(talkburst_kpi1_grant_seconds_bucket[5m]))) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} takes over 50 ms for a grant" }
      - alert: TalkburstSlowSetUp
        expr: histogram_quantile(0.95, sum by (instance, le) (rate(talkburst_kpi2_setup_seconds_bucket[5m]))) > 0.3
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} takes over 300 ms to set a call up" }
      - alert: TalkburstSlowSpeech
        expr: histogram_quantile(0.95, sum by (instance, le) (rate(talkburst_kpi3_forward_seconds_bucket[5m]))) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} holds speech for over 50 ms" }
      - alert: TalkburstSlowLateEntry
        expr: histogram_quantile(0.95, sum by (instance, le) (rate(talkburst_kpi4_late_entry_seconds_bucket[5m]))) > 0.4
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} takes over 400 ms for a late entry" }
      - alert: TalkburstNearlyFull
        expr: rate(talkburst_media_busy_seconds_total[5m]) > 0.7
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has a media thread that is over 70% busy" }
      - alert: TalkburstCallsWaiting
        expr: talkburst_queued_calls > 0
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has calls that wait for capacity" }
      - alert: TalkburstCoreLost
        expr: talkburst_ims_cores_up < max_over_time(talkburst_ims_cores_up[1d])
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has lost an IMS core" }
      - alert: TalkburstGuessing
        expr: rate(talkburst_authentication_failures_total[5m]) + rate(talkburst_api_authentication_failures_total[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} gets many wrong passwords or tokens" }
      - alert: TalkburstNodeLost
        expr: talkburst_cluster_nodes_up < max_over_time(talkburst_cluster_nodes_up[1d])
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has lost another node of its cluster" }
      - alert: TalkburstNatsDown
        expr: talkburst_cluster_nats_up == 0 and talkburst_cluster_nodes_up > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot renew its leases in NATS" }
      - alert: TalkburstPeerDown
        expr: talkburst_peer_up == 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot reach {{ $labels.name }} at {{ $labels.address }}" }
