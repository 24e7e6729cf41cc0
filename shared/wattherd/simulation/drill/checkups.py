"""What the drill asks the services over HTTP."""

from http.client import HTTPException
from urllib.request import ProxyHandler, Request, build_opener

from prometheus_client.parser import text_string_to_metric_families

from wattherd.local.launcher import Stack


def all_answer(stack: Stack) -> bool:
    """Every service calls itself healthy, and the console serves an operator."""
    console = stack.urls["console"]
    try:
        for urls in stack.urls.values():
            _get(urls["metrics_url"].removesuffix("metrics") + "health")
        _get(f"{console['api_url']}/api/v1/overview", authorization=f"Bearer {console['token']}")
    except (OSError, HTTPException):
        return False
    return True


def archive_failures(stack: Stack) -> float:
    families = text_string_to_metric_families(_get(stack.urls["ledger"]["metrics_url"]))
    samples = (sample for family in families for sample in family.samples)
    return sum(s.value for s in samples if s.name == "wattherd_ledger_archive_failures_total")


def _get(url: str, **headers: str) -> str:
    with build_opener(ProxyHandler({})).open(Request(url, headers=headers), timeout=30) as reply:
        return str(reply.read().decode())
