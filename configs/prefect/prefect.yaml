# A deployment on a Prefect work pool. From this folder:
#   prefect work-pool create census --type process
#   prefect deploy --all
#   prefect worker start --pool census
# hugetab must be installed where the worker runs, and the analysis file must be at this path there.
name: hugetab
deployments:
  - name: nightly-census
    entrypoint: hugetab_flows.flow.analyse
    parameters:
      analysis: /srv/census/analysis.yaml
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    concurrency_limit: 1
    work_pool:
      name: census
      job_variables:
        env:
          DO_NOT_TRACK: "1"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
          PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"
