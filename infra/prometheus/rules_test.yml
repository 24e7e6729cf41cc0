# promtool test rules rules_test.yml
# In each test all is well at minute 30, and the alert fires later.
rule_files: [rules.yml]
evaluation_interval: 5m

tests:
  - name: ServiceDown
    interval: 1m
    input_series:
      - { series: 'up{job="wattherd",service="console"}', values: 1x121 }
      - { series: 'up{job="wattherd",service="dispatcher"}', values: 1x121 }
      - { series: 'up{job="wattherd",service="forecaster"}', values: 1x121 }
      - { series: 'up{job="wattherd",service="gateway"}', values: 1x121 }
      - { series: 'up{job="wattherd",service="grid"}', values: 1x121 }
      - { series: 'up{job="wattherd",service="ingest"}', values: 1x30 0x90 }
      - { series: 'up{job="wattherd",service="ledger"}', values: 1x30 stale }
      - { series: 'up{job="wattherd",service="optimizer"}', values: 1x121 }
    alert_rule_test:
      - { eval_time: 30m, alertname: ServiceDown, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="ServiceDown", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{job="wattherd",service="ingest",severity="critical"}', value: 1 }
          - { labels: '{job="wattherd",service="ledger",severity="critical"}', value: 1 }

  - name: ServiceUnhealthy
    interval: 1m
    input_series:
      - { series: 'wattherd_healthy{service="ingest",check="store"}', values: 1x30 0x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: ServiceUnhealthy, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="ServiceUnhealthy", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{service="ingest",check="store",severity="critical"}', value: 1 }

  - name: StepsFailing
    interval: 1m
    input_series:
      - { series: 'wattherd_step_failures_total{service="ledger"}', values: 0+0x30 1+1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: StepsFailing, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="StepsFailing", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{service="ledger",severity="warning"}', value: 1 }

  - name: IngestLagging
    interval: 1m
    input_series:
      - { series: 'wattherd_ingest_lag_seconds_bucket{le="1.0"}', values: 0+10x30 300x90 }
      - { series: 'wattherd_ingest_lag_seconds_bucket{le="300.0"}', values: 0+10x121 }
      - { series: 'wattherd_ingest_lag_seconds_bucket{le="+Inf"}', values: 0+10x121 }
    alert_rule_test:
      - { eval_time: 30m, alertname: IngestLagging, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="IngestLagging", alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: MessagesRefused
    interval: 1m
    input_series:
      - { series: 'wattherd_ingest_refused_total{reason="unknown"}', values: 0+0x30 1+1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: MessagesRefused, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="MessagesRefused", alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - { labels: '{reason="unknown",severity="warning"}', value: 1 }

  - name: LimitExceeded
    interval: 1m
    input_series:
      - { series: 'wattherd_area_nodes_over_limit{area="depot"}', values: 0x30 1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: LimitExceeded, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="LimitExceeded", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{area="depot",severity="critical"}', value: 1 }

  - name: LimitNotAssured
    interval: 1m
    input_series:
      - { series: 'wattherd_area_nodes_overloaded{area="depot"}', values: 0x30 1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: LimitNotAssured, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="LimitNotAssured", alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - { labels: '{area="depot",severity="warning"}', value: 1 }

  - name: MeterSilent
    interval: 1m
    input_series:
      - { series: 'wattherd_area_meters_silent{area="depot"}', values: 0x30 1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: MeterSilent, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="MeterSilent", alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - { labels: '{area="depot",severity="warning"}', value: 1 }

  - name: GridEventNotKept
    interval: 1m
    input_series:
      - { series: 'wattherd_grid_reports_total{outcome="exceeded"}', values: 0+0x30 1+1x90 }
      - { series: 'wattherd_grid_reports_total{outcome="kept"}', values: 0+1x30 31+1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: GridEventNotKept, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="GridEventNotKept", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: GridEventRefused
    interval: 1m
    input_series:
      - { series: 'wattherd_grid_events_total{source="openadr",outcome="refused"}', values: 0+0x30 1+1x90 }
      - { series: 'wattherd_grid_events_total{source="mqtt",outcome="accepted"}', values: 0+1x30 31+1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: GridEventRefused, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="GridEventRefused", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{source="openadr",severity="warning"}', value: 1 }

  - name: OpenAdrUnreachable
    interval: 1m
    input_series:
      - { series: 'wattherd_openadr_up{vtn="dso"}', values: 1x30 0x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: OpenAdrUnreachable, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="OpenAdrUnreachable", alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - { labels: '{vtn="dso",severity="critical"}', value: 1 }

  - name: ChargersStale
    interval: 1m
    input_series:
      - { series: 'wattherd_area_chargers_stale{area="depot"}', values: 1x30 5x90 }
      - { series: 'wattherd_area_chargers{area="depot"}', values: 20x30 20x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: ChargersStale, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="ChargersStale", alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - { labels: '{area="depot",severity="warning"}', value: 1 }

  - name: CommandsUnacknowledged
    interval: 1m
    input_series:
      - { series: 'wattherd_area_connectors_out_of_reach{area="depot"}', values: 1x30 5x90 }
      - { series: 'wattherd_area_chargers{area="depot"}', values: 20x30 20x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: CommandsUnacknowledged, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="CommandsUnacknowledged", alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - { labels: '{area="depot",severity="warning"}', value: 1 }

  - name: ChargersOverdrawing
    interval: 1m
    input_series:
      - { series: 'wattherd_area_connectors_overdrawing{area="depot"}', values: 0x30 1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: ChargersOverdrawing, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="ChargersOverdrawing", alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - { labels: '{area="depot",severity="warning"}', value: 1 }

  - name: CommandsSlow
    interval: 1m
    input_series:
      - { series: 'wattherd_dispatcher_command_latency_seconds_bucket{le="1.0"}', values: 0+10x30 300x90 }
      - { series: 'wattherd_dispatcher_command_latency_seconds_bucket{le="30.0"}', values: 0+10x121 }
      - { series: 'wattherd_dispatcher_command_latency_seconds_bucket{le="+Inf"}', values: 0+10x121 }
    alert_rule_test:
      - { eval_time: 30m, alertname: CommandsSlow, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="CommandsSlow", alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: SessionEventsWaiting
    interval: 1m
    input_series:
      - { series: 'wattherd_ocpp_unreceipted_events', values: 0x30 3x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: SessionEventsWaiting, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="SessionEventsWaiting", alertstate="firing"})
        eval_time: 55m
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: DriversWillBeShort
    interval: 1m
    input_series:
      - { series: 'wattherd_plan_shortfall_joules{area="depot"}', values: 1800000x30 18000000x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: DriversWillBeShort, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DriversWillBeShort", alertstate="firing"})
        eval_time: 55m
        exp_samples:
          - { labels: '{area="depot",severity="warning"}', value: 1 }

  - name: PlanningFails
    interval: 1m
    input_series:
      - { series: 'wattherd_plan_failures_total', values: 0+0x30 1+1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: PlanningFails, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="PlanningFails", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: PlanStale
    interval: 1m
    input_series:
      - { series: 'wattherd_plan_timestamp_seconds{area="depot"}', values: 0x30 0x90 }
      - { series: 'wattherd_area_sessions{area="depot"}', values: 3x30 3x90 }
      - { series: 'wattherd_plan_timestamp_seconds{area="empty"}', values: 0x30 0x90 }
      - { series: 'wattherd_area_sessions{area="empty"}', values: 0x30 0x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: PlanStale, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="PlanStale", alertstate="firing"})
        eval_time: 105m
        exp_samples:
          - { labels: '{area="depot",severity="warning"}', value: 1 }

  - name: PlanningSlow
    interval: 1m
    input_series:
      - { series: 'wattherd_plan_solve_seconds_bucket{le="0.5"}', values: 0+10x30 300x90 }
      - { series: 'wattherd_plan_solve_seconds_bucket{le="30.0"}', values: 0+10x121 }
      - { series: 'wattherd_plan_solve_seconds_bucket{le="+Inf"}', values: 0+10x121 }
    alert_rule_test:
      - { eval_time: 30m, alertname: PlanningSlow, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="PlanningSlow", alertstate="firing"})
        eval_time: 75m
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: RecordsNotInOrder
    interval: 1m
    input_series:
      - { series: 'wattherd_records_in_order', values: 1x30 0x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: RecordsNotInOrder, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="RecordsNotInOrder", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: DriversNotTold
    interval: 1m
    input_series:
      - { series: 'wattherd_console_webhook_calls_total{outcome="failed"}', values: 0+0x30 1+1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: DriversNotTold, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DriversNotTold", alertstate="firing"})
        eval_time: 55m
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: PositionMissed
    interval: 1m
    input_series:
      - { series: 'wattherd_area_power_watts{area="depot"}', values: 110000x30 300000x90 }
      - { series: 'wattherd_area_info{area="depot",portfolio="default"}', values: 1x30 1x90 }
      - { series: 'wattherd_position_watts{portfolio="default"}', values: 100000x30 100000x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: PositionMissed, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="PositionMissed", alertstate="firing"})
        eval_time: 85m
        exp_samples:
          - { labels: '{portfolio="default",severity="warning"}', value: 1 }

  - name: BidMissing
    interval: 1m
    input_series:
      - { series: 'wattherd_bid_revision{portfolio="default"}', values: 0x30 0x90 }
      - { series: 'wattherd_bid_gate_closure_timestamp_seconds{portfolio="default"}', values: 3600x30 3600x90 }
      - { series: 'wattherd_bid_revision{portfolio="done"}', values: 1x30 1x90 }
      - { series: 'wattherd_bid_gate_closure_timestamp_seconds{portfolio="done"}', values: 3600x30 3600x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: BidMissing, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="BidMissing", alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - { labels: '{portfolio="default",severity="critical"}', value: 1 }

  - name: BidIsFallback
    interval: 1m
    input_series:
      - { series: 'wattherd_bid_is_fallback{portfolio="default"}', values: 0x30 1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: BidIsFallback, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="BidIsFallback", alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - { labels: '{portfolio="default",severity="warning"}', value: 1 }

  - name: MarketExchangeFails
    interval: 1m
    input_series:
      - { series: 'wattherd_bid_file_failures_total', values: 0+0x30 1+1x90 }
      - { series: 'wattherd_cleared_refused_total', values: 0+0x30 0+0x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: MarketExchangeFails, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="MarketExchangeFails", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{severity="critical"}', value: 1 }

  - name: PricesLate
    interval: 1m
    input_series:
      - { series: 'wattherd_prices_late{portfolio="default"}', values: 0x30 1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: PricesLate, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="PricesLate", alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - { labels: '{portfolio="default",severity="warning"}', value: 1 }

  - name: ForecastPoor
    interval: 1m
    input_series:
      - { series: 'wattherd_forecast_price_error_per_mwh_total{portfolio="default",kind="price",model="wattherd"}', values: 0+5x30 200+50x90 }
      - { series: 'wattherd_forecast_price_error_per_mwh_total{portfolio="default",kind="price",model="naive"}', values: 0+10x30 310+10x90 }
      - { series: 'wattherd_forecast_scored_total{portfolio="default",kind="price"}', values: 0+4x30 124+4x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: ForecastPoor, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="ForecastPoor", alertstate="firing"})
        eval_time: 110m
        exp_samples:
          - { labels: '{portfolio="default",kind="price",severity="warning"}', value: 1 }

  - name: ImbalanceCostly
    interval: 1m
    input_series:
      - { series: 'wattherd_ledger_day_cost{portfolio="default",line="penalty"}', values: 5x30 80x90 }
      - { series: 'wattherd_ledger_day_cost{portfolio="default",line="day_ahead_cost"}', values: 200x30 200x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: ImbalanceCostly, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="ImbalanceCostly", alertstate="firing"})
        eval_time: 55m
        exp_samples:
          - { labels: '{portfolio="default",severity="warning"}', value: 1 }

  - name: ArchiveFails
    interval: 1m
    input_series:
      - { series: 'wattherd_ledger_archive_failures_total{portfolio="default"}', values: 0+0x30 1+1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: ArchiveFails, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="ArchiveFails", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{portfolio="default",severity="warning"}', value: 1 }

  - name: ImbalancePricesRefused
    interval: 1m
    input_series:
      - { series: 'wattherd_ledger_price_file_failures_total{portfolio="default"}', values: 0+0x30 1+1x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: ImbalancePricesRefused, exp_alerts: [] }
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="ImbalancePricesRefused", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - { labels: '{portfolio="default",severity="warning"}', value: 1 }
