# Prometheus rules for a scrape job that is named epg-cache.
groups:
  - name: epg-cache
    rules:
      - alert: EpgCacheDown
        expr: up{job="epg-cache"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so every query may be reaching the database."

      - alert: EpgCacheFeedUnhealthy
        expr: epg_cache_feed_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot follow {{ $labels.feed }}; its admin page says why."

      - alert: EpgCacheHitRatioLow
        expr: |
          sum without (page_id, func_id) (rate(epg_cache_misses_total[10m]))
            > sum without (page_id, func_id) (rate(epg_cache_hits_total[10m]))
          and sum without (page_id, func_id) (rate(epg_cache_misses_total[10m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Most reads of {{ $labels.instance }} miss; compare its evictions with its invalidations."

      - alert: EpgCacheRefusingCallers
        expr: rate(epg_cache_refusals_total[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps turning callers away: {{ $labels.reason }}."
