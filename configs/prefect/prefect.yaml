# A deployment on a Prefect work pool. From this folder:
#   prefect work-pool create census --type process
#   prefect deploy --all
#   prefect worker start --pool census
# hugetab must be installed where the worker runs, and the analysis file must be at this path there.
name: hugetab
# Without this, a worker would look for the folder from which the deployment was made.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: /srv/census
# Set no concurrency_limit: its slot would outlive a reboot. A run that finds the last one still going is skipped.
deployments:
  - name: nightly-census
    entrypoint: hugetab_flows.flow.analyse
    parameters:
      analysis: /srv/census/analysis.yaml
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    work_pool:
      name: census
      job_variables:
        env:
          DO_NOT_TRACK: "1"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
          PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"
