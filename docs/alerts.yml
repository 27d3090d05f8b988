# Prometheus alert rules for nodes that are scraped as the job "vedge".
groups:
  - name: vedge
    rules:
      - alert: VedgeDown
        expr: up{job="vedge"} == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer."}
      - alert: VedgeOriginFailing
        expr: rate(vedge_origin_failures_total[10m]) > 0.5 * rate(vedge_origin_requests_total[10m])
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "Most requests from {{ $labels.instance }} to its origins fail. Only what is stored plays."}
      - alert: VedgeQuota
        expr: vedge_uplink_quota_used_bytes > 0.7 * vedge_uplink_quota_bytes
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has used over 70% of its uplink's quota."}
      - alert: VedgeNotStoring
        expr: rate(vedge_unstored_slices_total[15m]) > 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} passes video on without storing it. Run vedge doctor."}
      - alert: VedgeDiskDamage
        expr: sum without (kind) (increase(vedge_repairs_total[6h])) > 20
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} keeps finding damage. Its disk may be wearing out."}
      - alert: VedgeLayersFailing
        expr: increase(vedge_layer_jobs_total{outcome="failed"}[1h]) > ignoring (outcome) (increase(vedge_layer_jobs_total{outcome="done"}[1h]) + 5)
        labels: {severity: warning}
        annotations: {summary: "Most layer jobs on {{ $labels.instance }} fail. vedge ls says why."}
      - alert: VedgeLayersBehind
        expr: vedge_layer_queue > 100 or vedge_layers_held_back == 1
        for: 6h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is not keeping up with its layers."}
      - alert: VedgeHot
        expr: vedge_celsius > 80
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is at {{ $value }} °C."}
      - alert: VedgePeerDown
        expr: vedge_peer_up == 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has lost its peer {{ $labels.peer }}."}
