"""Serving an analysis as a Prefect deployment."""

import hashlib
import os
import re
from contextlib import suppress

from hugetab.errors import InputError, redact
from hugetab_flows import orchestrator
from hugetab_flows.analysis import Analysis


def _plain(text: str) -> str:
    return re.sub(r"[^\w.-]+", "-", text)


def _deployment_name(path: str) -> str:
    """One that no other analysis file gets. The first release used the file's stem, and that deployment is kept."""
    from prefect.client.orchestration import get_client
    from prefect.exceptions import ObjectNotFound

    folder, stem = os.path.basename(os.path.dirname(path)), _plain(os.path.splitext(os.path.basename(path))[0])
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        if client.read_deployment_by_name(f"hugetab/{stem}").parameters.get("analysis") == path:
            return stem
    return f"{_plain(folder)}-{stem}-{hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:8]}"


def _lift_concurrency_limit(name: str) -> None:
    """Prefect never frees a slot that was taken when its server stopped, so runs exclude each other by our own lock."""
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.actions import DeploymentUpdate
    from prefect.exceptions import ObjectNotFound

    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        deployment = client.read_deployment_by_name(f"hugetab/{name}")
        if deployment.global_concurrency_limit:
            client.update_deployment(deployment.id, DeploymentUpdate(concurrency_limit=None))


def serve(analysis: Analysis, output: str | None) -> None:
    settings, path = analysis.settings, os.path.abspath(analysis.document.name)
    if settings.schedule is None:
        raise InputError(f'{analysis.document.name} has no schedule. Add one, such as schedule: {{cron: "0 2 * * *"}}.')
    if output and redact(output) != output:
        raise InputError("--output holds a credential, which Prefect would store. Put it in the environment instead.")
    orchestrator.prepare_environment()
    if not orchestrator.configured_api():
        raise InputError(
            "A schedule needs a running Prefect server, as the embedded one has no scheduler. Start one with "
            "`prefect server start`, and set PREFECT_API_URL=http://127.0.0.1:4200/api."
        )
    orchestrator.require_api()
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
    name = settings.schedule.name or _deployment_name(path)
    _lift_concurrency_limit(name)
    analyse.serve(
        name=name,
        schedules=[cron],
        parameters={"analysis": path, "output": settings.output if output else None},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
