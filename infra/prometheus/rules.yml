# Each alert has a test in rules_test.yml and a row in docs/reference/metrics.md.
groups:
  - name: services
    rules:
      - alert: ServiceDown
        expr: |
          up{job="wattherd"} == 0
          or absent(up{job="wattherd", service="console"})
          or absent(up{job="wattherd", service="dispatcher"})
          or absent(up{job="wattherd", service="forecaster"})
          or absent(up{job="wattherd", service="gateway"})
          or absent(up{job="wattherd", service="grid"})
          or absent(up{job="wattherd", service="ingest"})
          or absent(up{job="wattherd", service="ledger"})
          or absent(up{job="wattherd", service="optimizer"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The {{ $labels.service }} service is down
          action: Read its log and start it again. Without ingest or the dispatcher, cars go to their fallbacks.
      - alert: ServiceUnhealthy
        expr: min by (service, check) (wattherd_healthy) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The {{ $labels.service }} service fails its {{ $labels.check }} check
          action: For broker or store, check Mosquitto or Redis and their disks. For steps, read the service's log.
      - alert: StepsFailing
        expr: sum by (service) (increase(wattherd_step_failures_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.service }} service hit an error, and dropped the messages of that step
          action: Find the traceback in the service's log, and report it.
      - alert: IngestLagging
        expr: histogram_quantile(0.95, sum by (le) (rate(wattherd_ingest_lag_seconds_bucket[5m]))) > 30
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Meter readings are stored {{ $value | humanizeDuration }} late
          action: Check the CPU of ingest and Redis, and add a replica. If both are idle, check the chargers' clocks.
      - alert: MessagesRefused
        expr: sum by (reason) (rate(wattherd_ingest_refused_total[10m])) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Messages keep being refused as {{ $labels.reason }}
          action: Run wattherd dead-letters, then admit the sender or correct it.

  - name: limits
    rules:
      - alert: LimitExceeded
        expr: max by (area) (wattherd_area_nodes_over_limit) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Chargers in {{ $labels.area }} draw more than a hard limit leaves them
          action: Find the node in the console, and switch off the chargers under it that do not obey.
      - alert: LimitNotAssured
        expr: max by (area) (wattherd_area_nodes_overloaded) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Chargers in {{ $labels.area }} could exceed a hard limit
          action: Reconnect the chargers that have not accepted a fallback. Until then they count at their rating.
      - alert: MeterSilent
        expr: max by (area) (wattherd_area_meters_silent) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A building meter in {{ $labels.area }} is silent
          action: Check the meter's link. Until it is back, chargers get only the headroom beside the declared base load.
      - alert: GridEventNotKept
        expr: sum(increase(wattherd_grid_reports_total{outcome="exceeded"}[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: A grid operator's cap or shed was exceeded
          action: Read the event's report for the time and the energy, and look for chargers that were out of reach.
      - alert: GridEventRefused
        expr: sum by (source) (increase(wattherd_grid_events_total{outcome="refused"}[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: A grid operator's event by {{ $labels.source }} was refused
          action: The cause is in the grid service's log or in wattherd dead-letters. Send the event by the API meanwhile.
      - alert: OpenAdrUnreachable
        expr: max by (vtn) (wattherd_openadr_up) == 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: The OpenADR server {{ $labels.vtn }} cannot be polled, so new events are missed
          action: The grid service's log names the cause. Check the certificate's expiry, and tell the grid operator.

  - name: chargers
    rules:
      - alert: ChargersStale
        expr: max by (area) (wattherd_area_chargers_stale / wattherd_area_chargers) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the chargers in {{ $labels.area }} are silent"
          action: Check the site's power and network. The console lists them; retire those that are gone.
      - alert: CommandsUnacknowledged
        expr: max by (area) (wattherd_area_connectors_out_of_reach / wattherd_area_chargers) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Chargers in {{ $labels.area }} do not acknowledge commands
          action: See in the console whether they are offline or refusing. Their cars get only the fallback.
      - alert: ChargersOverdrawing
        expr: max by (area) (wattherd_area_connectors_overdrawing) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A charger in {{ $labels.area }} draws more than it may
          action: Check its phases, its voltage and that smart charging is on. Other cars give up the difference.
      - alert: CommandsSlow
        expr: histogram_quantile(0.95, sum by (le) (rate(wattherd_dispatcher_command_latency_seconds_bucket[10m]))) > 10
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Commands take {{ $value | humanizeDuration }} to be acknowledged
          action: If the gateway's own latency is high too, check the chargers' network. If not, check ingest's lag.
      - alert: SessionEventsWaiting
        expr: sum(wattherd_ocpp_unreceipted_events) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The gateway holds session events that ingest has not stored
          action: Check that ingest runs, and run wattherd dead-letters. The gateway keeps sending them.

  - name: plans
    rules:
      - alert: DriversWillBeShort
        expr: max by (area) (wattherd_plan_shortfall_joules) / 3.6e6 > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Cars in {{ $labels.area }} will lack {{ $value | humanize }} kWh
          action: The console lists the sessions at risk, with the cause. Boost the urgent ones, or lift a temporary limit.
      - alert: PlanningFails
        expr: sum(increase(wattherd_plan_failures_total[30m])) > 1
        labels: { severity: warning }
        annotations:
          summary: Re-plans fail, and the last plan stays in force
          action: Read the optimizer's log. If plans run out of time, split the area or raise planning.time_limit_s.
      - alert: PlanStale
        expr: |
          time() - max by (area) (wattherd_plan_timestamp_seconds) > 5400
          and on (area) wattherd_area_sessions > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.area }} has cars, and no new plan"
          action: Check the optimizer. Cars that the old plan does not serve charge at once, at any price.
      - alert: PlanningSlow
        expr: histogram_quantile(0.95, sum by (le) (rate(wattherd_plan_solve_seconds_bucket[30m]))) > 10
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Plans take {{ $value | humanizeDuration }} to solve
          action: Split the largest area, or add an optimizer replica.
      - alert: RecordsNotInOrder
        expr: min(wattherd_records_in_order) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The database cannot be used, or an erasure is stuck
          action: The console's log names the cause. Charging goes on, but nobody can change anything.

      - alert: DriversNotTold
        expr: sum(increase(wattherd_console_webhook_calls_total{outcome="failed"}[10m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The webhook that tells drivers of missed needs fails
          action: Check the webhook's receiver. The console's log has its answer.

  - name: market
    rules:
      - record: portfolio:wattherd_power_watts:sum
        expr: |
          sum by (portfolio) (
            max by (area) (wattherd_area_power_watts)
            * on (area) group_right max by (area, portfolio) (wattherd_area_info)
          )
      - record: portfolio:wattherd_position_watts:max
        expr: max by (portfolio) (wattherd_position_watts > -Inf)
      - record: portfolio:wattherd_position_deviation_watts:sum
        expr: portfolio:wattherd_power_watts:sum - portfolio:wattherd_position_watts:max
      - record: portfolio_kind_model:wattherd_forecast_error:increase7d
        expr: |
          sum by (portfolio, kind, model) (
            increase(wattherd_forecast_price_error_per_mwh_total[7d])
            or increase(wattherd_forecast_energy_error_joules_total[7d])
            or increase(wattherd_forecast_departure_error_seconds_total[7d])
          )
      - record: portfolio_kind:wattherd_forecast_error:ratio_to_naive7d
        expr: |
          portfolio_kind_model:wattherd_forecast_error:increase7d{model="wattherd"}
          / ignoring (model) (portfolio_kind_model:wattherd_forecast_error:increase7d{model="naive"} > 0)
      - alert: PositionMissed
        expr: |
          abs(avg_over_time(portfolio:wattherd_position_deviation_watts:sum[1h]))
          > 20e3 + 0.25 * abs(avg_over_time(portfolio:wattherd_position_watts:max[1h]))
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.portfolio }} is {{ $value | humanize }}W off its position"
          action: Look for offline chargers, a new limit or an unusual day. The difference is settled as imbalance.
      - alert: BidMissing
        expr: |
          max by (portfolio) (wattherd_bid_revision) == 0
          and on (portfolio) (0 < wattherd_bid_gate_closure_timestamp_seconds - time() < 1200)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.portfolio }} has no bid, and the gate is about to close"
          action: Read the optimizer's log, and bid by hand with wattherd bid.
      - alert: BidIsFallback
        expr: max by (portfolio) (wattherd_bid_is_fallback) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Tomorrow's bid for {{ $labels.portfolio }} is a safe one, not the optimised one
          action: The bid names the reason. Put it right before gate closure, and the bid is made again.
      - alert: MarketExchangeFails
        expr: |
          sum(increase(wattherd_bid_file_failures_total[15m]))
          + sum(increase(wattherd_cleared_refused_total[15m])) > 0
        labels: { severity: critical }
        annotations:
          summary: A bid could not be written, or cleared volumes were refused
          action: Check the exchange folder and wattherd dead-letters, and confirm the bid with your balance party.
      - alert: PricesLate
        expr: max by (portfolio) (wattherd_prices_late) == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Prices for {{ $labels.portfolio }} are late, and plans use the forecast
          action: Check the feed in the forecaster's log, or put the price file in the feed's folder.
      - alert: ForecastPoor
        expr: |
          portfolio_kind:wattherd_forecast_error:ratio_to_naive7d > 1.2
          and sum by (portfolio, kind) (increase(wattherd_forecast_scored_total[7d])) >= 50
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.kind }} forecast for {{ $labels.portfolio }} is worse than a naive one
          action: Look for gaps in the history or a changed fleet, with wattherd forecast.
      - alert: ImbalanceCostly
        expr: |
          sum by (portfolio) (wattherd_ledger_day_cost{line=~"penalty|fines"})
          > 10 + 0.2 * abs(sum by (portfolio) (wattherd_ledger_day_cost{line="day_ahead_cost"}))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Penalties and fines have cost {{ $labels.portfolio }} {{ $value | humanize }} today
          action: Find the intervals with wattherd settlement, and compare the bid with what the cars did.
      - alert: ArchiveFails
        expr: sum by (portfolio) (increase(wattherd_ledger_archive_failures_total[2h])) > 0
        labels: { severity: warning }
        annotations:
          summary: The archive of {{ $labels.portfolio }} cannot be used, so Redis is growing
          action: Check the archive folder's space and permissions. Nothing is dropped before it is written.
      - alert: ImbalancePricesRefused
        expr: sum by (portfolio) (increase(wattherd_ledger_price_file_failures_total[2h])) > 0
        labels: { severity: warning }
        annotations:
          summary: The imbalance prices of {{ $labels.portfolio }} cannot be read
          action: The ledger's log names the file and the line. Days stay provisional until it is corrected.
