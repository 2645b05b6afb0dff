# promtool test rules packaging/prometheus/alerts.test.yml
rule_files:
  - alerts.yml

tests:
  - name: each fault fires its alert, on its own instance and on no healthy one
    interval: 1m
    input_series:
      - { series: 'up{job="anchor", instance="bad"}', values: 0x20 }
      - { series: 'up{job="anchor", instance="good"}', values: 1x20 }
      - { series: 'up{job="other", instance="good"}', values: 0x20 }
      - { series: 'anchor_serving{job="anchor", instance="bad"}', values: 0x20 }
      - { series: 'anchor_behind{instance="bad"}', values: 1x20 }
      - { series: 'anchor_behind{instance="good"}', values: 0x20 }
      - { series: 'anchor_events_total{instance="bad", alert="true"}', values: 0x15 1x5 }
      - { series: 'anchor_events_total{instance="good", alert="false"}', values: 0+1x20 }
      - { series: 'anchor_events_total{instance="bad", kind="token_unproved"}', values: 0x15 1x5 }
      - { series: 'anchor_state_writable{instance="bad"}', values: 0x20 }
      - { series: 'anchor_state_writable{instance="good"}', values: 1x20 }
      - { series: 'anchor_link_up{instance="bad"}', values: 0x20 }
      - { series: 'anchor_link_up{instance="good"}', values: 1x20 }
      - { series: 'anchor_lease_remaining_seconds{instance="bad"}', values: 4200-60x20 }
      - { series: 'anchor_lease_remaining_seconds{instance="good"}', values: 300x20 }
      - { series: 'anchor_channels{instance="bad"}', values: 0x20 }
      - { series: 'anchor_channels{instance="good"}', values: 2x20 }
      - { series: 'anchor_refusals_total{instance="bad", reason="bad_frame"}', values: 0x15 1x5 }
      - { series: 'anchor_refusals_total{instance="bad", reason="overloaded"}', values: 0+9x20 }
      - { series: 'anchor_refusals_total{instance="bad", reason="exchange_stopped"}', values: 0x15 1x5 }
      - { series: 'anchor_refusals_total{instance="bad", reason="epoch_jump"}', values: 0x15 1x5 }
      - { series: 'anchor_refusals_total{instance="bad", reason="duplicate_dpid"}', values: 0x15 1x5 }
      - { series: 'anchor_refusals_total{instance="good", reason="no_exchange"}', values: 0+1x20 }
      - { series: 'anchor_refusals_total{instance="good", reason="cut"}', values: 0+1x20 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="AnchorDaemonDown", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorNotServing"}', value: 1 }
          - { labels: '{alertname="AnchorBehind", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorSecurityEvent", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorSpentToken", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorStateUnwritable", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorLinkDown", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorLeaseEnding", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorNoChannels", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorTampering", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorExchangeStopped", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorEpochJump", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorDuplicateDpid", instance="bad"}', value: 1 }
          - { labels: '{alertname="AnchorOverloaded", instance="bad"}', value: 1 }

  - name: a standby, a restart and a short outage fire nothing
    interval: 1m
    input_series:
      - { series: 'anchor_serving{job="anchor", instance="leader"}', values: 1x20 }
      - { series: 'anchor_serving{job="anchor", instance="standby"}', values: 0x20 }
      - { series: 'up{job="anchor", instance="s1"}', values: 1x5 0 1x14 }
      - { series: 'anchor_link_up{instance="s1"}', values: 1x5 0 0 0 1x12 }
      - { series: 'anchor_channels{instance="s1"}', values: 1x5 0 0 0 1x12 }
      - { series: 'anchor_lease_remaining_seconds{instance="s1"}', values: 50000-60x20 }
      - { series: 'anchor_refusals_total{instance="s1", reason="bad_frame"}', values: 4x5 0x15 }
      - { series: 'anchor_refusals_total{instance="s1", reason="exchange_stopped"}', values: 1x5 0x15 }
    promql_expr_test:
      - expr: max_over_time(ALERTS{alertstate="firing"}[20m])
        eval_time: 20m
        exp_samples: []
