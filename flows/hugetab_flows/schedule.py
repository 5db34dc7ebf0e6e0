"""Serving an analysis as a Prefect deployment."""

import os
import re

from hugetab.errors import InputError, redact
from hugetab_flows import orchestrator
from hugetab_flows.analysis import Analysis


def serve(analysis: Analysis, output: str | None) -> None:
    settings, path = analysis.settings, os.path.abspath(analysis.document.name)
    if settings.schedule is None:
        raise InputError(f'{analysis.document.name} has no schedule. Add one, such as schedule: {{cron: "0 2 * * *"}}.')
    if output and redact(output) != output:
        raise InputError("--output holds a credential, which Prefect would store. Put it in the environment instead.")
    if not orchestrator.configured_api():
        raise InputError(
            "A schedule needs a running Prefect server, as the embedded one has no scheduler. Start one with "
            "`prefect server start`, and set PREFECT_API_URL=http://127.0.0.1:4200/api."
        )
    orchestrator.require_api()
    from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
    from prefect.client.schemas.schedules import CronSchedule
    from prefect.types.entrypoint import EntrypointType

    from hugetab_flows.flow import analyse

    try:
        cron = CronSchedule(cron=settings.schedule.cron, timezone=settings.schedule.timezone)
    except ValueError:
        text = (
            f"cron {settings.schedule.cron!r} or timezone {settings.schedule.timezone!r} is not valid. "
            'Try "0 2 * * *" and UTC.'
        )
        raise InputError(analysis.fault(("schedule",), text)) from None
    analyse.serve(
        name=re.sub(r"[^\w.-]+", "-", os.path.splitext(os.path.basename(path))[0]),
        schedules=[cron],
        parameters={"analysis": path, "output": settings.output if output else None},
        global_limit=ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW),
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
