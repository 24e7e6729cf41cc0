"""A study's report: where its inputs came from, then its plots and tables."""

from importlib import import_module
from pathlib import Path

from wattherd.reports import page
from wattherd.studies.result import Study


def write_study_report(path: Path, name: str, study: Study, flags: str) -> None:
    """`flags` are the parameters that differ from their defaults."""
    sources = [f"{each.input}: {each.kind}. {each.detail}" for each in study.sources]
    parameters = f"Run with {flags}." if flags else "Every parameter has its default."
    blocks: list[page.Block] = [
        page.Headlines([pair for pair in study.headlines if not pair[1].startswith("nan")]),
        page.Text("The question", [study.question]),
        page.Text("Inputs", [*sources, f"Money is in {study.currency}. {parameters}"]),
        page.Text("What these figures do not show", study.caveats),
        *import_module(f"{__package__}.{name}").blocks(study),
    ]
    page.write_report(path, study.title, f"After {study.citation}", blocks)
