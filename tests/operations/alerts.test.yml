rule_files: [../../packaging/alerts.yml]
tests:
  - name: each alert fires for the daemon in trouble, and none for the one that is well
    interval: 1m
    input_series:
      - {series: 'up{job="epg-cache", instance="ill"}', values: 0+0x30}
      - {series: 'up{job="epg-cache", instance="well"}', values: 1+0x30}
      - {series: 'epg_cache_feed_healthy{instance="ill", feed="guide"}', values: 0+0x30}
      - {series: 'epg_cache_feed_healthy{instance="well"}', values: 1+0x30}
      - {series: 'epg_cache_hits_total{instance="ill", page_id="1"}', values: 0+100x30}
      - {series: 'epg_cache_misses_total{instance="ill", page_id="2"}', values: 0+900x30}
      - {series: 'epg_cache_hits_total{instance="well", page_id="1"}', values: 0+900x30}
      - {series: 'epg_cache_misses_total{instance="well", page_id="2"}', values: 0+100x30}
      - {series: 'epg_cache_refusals_total{instance="ill", reason="bytes"}', values: 0+60x30}
      - {series: 'epg_cache_refusals_total{instance="well"}', values: 0+1x30}
    alert_rule_test:
      - alertname: EpgCacheDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, job: epg-cache, severity: critical}
            exp_annotations: {summary: "ill does not answer, so every query may be reaching the database."}
      - alertname: EpgCacheFeedUnhealthy
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, feed: guide, severity: critical}
            exp_annotations: {summary: "ill cannot follow guide; its admin page says why."}
      - alertname: EpgCacheHitRatioLow
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations: {summary: "Most reads of ill miss; compare its evictions with its invalidations."}
      - alertname: EpgCacheRefusingCallers
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, reason: bytes, severity: warning}
            exp_annotations: {summary: "ill keeps turning callers away: bytes."}
