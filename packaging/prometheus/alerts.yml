# Alert rules for Prometheus. They expect the daemons under a scrape job named `anchor`.
groups:
  - name: anchor
    rules:
      - alert: AnchorDaemonDown
        expr: up{job="anchor"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The daemon on {{ $labels.instance }} does not answer.
          description: Check its service and its log.

      - alert: AnchorNotServing
        expr: max by (job) (anchor_serving) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: No anchor is serving.
          description: Channels stay up, but nothing new can associate. Read /readyz on each anchor.

      - alert: AnchorBehind
        expr: anchor_behind == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The anchor on {{ $labels.instance }} holds an older roster than sidecars have seen.
          description: It grants nothing until each manager runs `anchor manager sync`.

      - alert: AnchorSecurityEvent
        expr: increase(anchor_events_total{alert="true"}[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: The anchor has raised the alert {{ $labels.kind }}.
          description: Run `anchor events --alerts` to see the device.

      # A stranger can cause this one, so the anchor does not count it among its own alerts.
      - alert: AnchorSpentToken
        expr: increase(anchor_events_total{kind="token_unproved"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Someone has tried the token of a device that has joined already.
          description: "`anchor events` names the device. If its own join is being refused, reissue it."

      - alert: AnchorStateUnwritable
        expr: anchor_state_writable == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The daemon on {{ $labels.instance }} cannot write its state.
          description: Old keys stay on its disk meanwhile. Check the disk and the log.

      - alert: AnchorLinkDown
        expr: anchor_link_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The sidecar on {{ $labels.instance }} has no link to the anchor.
          description: It hears of no revocation and renews no lease. Run `anchor doctor` there.

      - alert: AnchorLeaseEnding
        expr: anchor_lease_remaining_seconds < 3600 and anchor_link_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A lease on {{ $labels.instance }} ends within the hour, and cannot be renewed.
          description: Past it, a switch cannot reconnect. Restore the link to the anchor.

      - alert: AnchorNoChannels
        expr: anchor_channels == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The sidecar on {{ $labels.instance }} carries no OpenFlow.
          description: Run `anchor doctor` there.

      - alert: AnchorTampering
        expr: increase(anchor_refusals_total{reason=~"bad_frame|bad_proof|foreign_dpid"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: The daemon on {{ $labels.instance }} has refused a peer for {{ $labels.reason }}.
          description: Its log names the peer.

      # The sidecars' own counts, which do not depend on a link to an honest anchor.
      - alert: AnchorExchangeStopped
        expr: increase(anchor_refusals_total{reason="exchange_stopped"}[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: A peer of the sidecar on {{ $labels.instance }} has stopped using the key exchange.
          description: Its log names the peer. Unless that was rolled back, its keys have been copied.

      - alert: AnchorEpochJump
        expr: increase(anchor_refusals_total{reason="epoch_jump"}[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: A key of the sidecar on {{ $labels.instance }} was proved far ahead of its use.
          description: It may have been copied. The log names the peer; reissue the device.

      - alert: AnchorDuplicateDpid
        expr: increase(anchor_refusals_total{reason="duplicate_dpid"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Two bridges on {{ $labels.instance }} have one datapath ID.
          description: They keep replacing each other. Give each its own other_config:datapath-id.

      - alert: AnchorOverloaded
        expr: rate(anchor_refusals_total{reason="overloaded"}[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The daemon on {{ $labels.instance }} keeps reaching a limit on connections.
          description: Look for a flood of idle connections.
