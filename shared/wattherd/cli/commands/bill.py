"""`wattherd bill`: a month's statements for the drivers, and its rows for the accounts."""

import re
from pathlib import Path
from typing import Any

import click

from wattherd.app.billing import Billing
from wattherd.app.export import ACCOUNTING_COLUMNS, accounting_rows
from wattherd.app.terms import days_kept_apart
from wattherd.cli.options import FOLDER, config_option, portfolio_option
from wattherd.cli.output import Output, Part, notice, prints, table
from wattherd.domain.ids import escape
from wattherd.files.write import write_csv
from wattherd.local.running import running_store, shell_user
from wattherd.runtime.clock import make_clock
from wattherd.runtime.config import load_settings
from wattherd.settlement.billing.months import month_name, parse_month, shifted
from wattherd.settlement.billing.records import Bill, BilledMonth, total
from wattherd.storage.records import closed_months_alone

_LONGEST_NAME = 100


@click.command()
@click.option("--month", required=True, metavar="YYYY-MM", help="The month to bill.")
@click.option("--draft", is_flag=True, help="Only look: give no numbers and leave the month open.")
@click.option(
    "--out",
    type=FOLDER,
    help="The folder to write to. Default: bills/YYYY-MM, or bills/YYYY-MM-draft.",
)
@config_option
@portfolio_option
@prints
def command(
    month: str, draft: bool, out: Path | None, config: Path, portfolio_id: str | None
) -> Output:
    """Close a month, and write its numbered statements and an accounting CSV.

    A closed month is written again as it was. A month that is not over gives a draft.
    """
    first, settings = parse_month(month), load_settings(config)
    portfolio, now = settings.portfolio(portfolio_id), make_clock(settings.clock).now()
    if portfolio_id is None and (others := [each.id for each in settings.portfolios[1:]]):
        notice(f"This bills only {portfolio.id}. Bill {', '.join(others)} with --portfolio.")
    billed = closed_months_alone(settings).get(portfolio.id, first)
    if billed is not None:
        notice(f"{month_name(first)} was closed before; these are the same statements.")
    else:
        with running_store(config) as store:
            billing = Billing(store, portfolio)
            if note := days_kept_apart(store, portfolio, now, first):
                notice(f"Note: {note}.")
            closes = not draft and billing.is_over(first, now)
            billed = billing.close(first, shell_user(store)) if closes else billing.month(first)
            if billing.months().get(before := shifted(first, -1)) is False:
                notice(f"{month_name(before)} has not been billed.")
        if not closes:
            notice("This is a draft." if draft else "The month is not over, so this is a draft.")
    if out is None:
        several = [escape(portfolio.id)] if len(settings.portfolios) > 1 else []
        out = Path("bills", *several, f"{first:%Y-%m}{'' if billed.closed else '-draft'}")
    files = _write(out, billed)
    if billed.waiting_for and billed.waiting_for != ("day",):
        notice(f"The ledger is still waiting for: {', '.join(billed.waiting_for)}.")
    if count := len(billed.unmatched):
        notice(
            f"{count:,} session{'s' * (count > 1)} had no account: `wattherd drivers unmatched`."
            + " Once assigned, they go on the next statement." * billed.closed
        )
    notice(f"Wrote {len(files):,} statements, all.html and accounting.csv in {out}")
    return Output(_summary(billed, out, files), *_shown(billed))


def _write(folder: Path, billed: BilledMonth) -> list[Path]:
    from wattherd.reports.bill import render_bills

    folder.mkdir(parents=True, exist_ok=True)
    files = []
    for place, bill in enumerate(billed.bills, 1):
        name = f"{bill.number or f'draft-{place}'}-{escape(bill.account)[:_LONGEST_NAME]}.html"
        files.append(folder / name)
        files[-1].write_text(render_bills(billed, [bill]), encoding="utf-8")
    (folder / "all.html").write_text(render_bills(billed), encoding="utf-8")
    write_csv(folder / "accounting.csv", ACCOUNTING_COLUMNS, accounting_rows(billed))
    for earlier in {*folder.glob("draft-*.html")} - {*files}:
        if _is_our_draft(earlier):
            earlier.unlink()
    return files


def _is_our_draft(file: Path) -> bool:
    """A copy under another name is the user's, as is anything else in the folder."""
    from wattherd.reports.bill import account_of_draft

    named = re.fullmatch(r"draft-[0-9]+-(.*)\.html", file.name)
    if not named or file.is_symlink() or not file.is_file():
        return False
    account = account_of_draft(file.read_text(encoding="utf-8", errors="replace"))
    return account is not None and named[1] == escape(account)[:_LONGEST_NAME]


def _summary(billed: BilledMonth, folder: Path, files: list[Path]) -> dict[str, Any]:
    def brief(bill: Bill, file: Path) -> dict[str, Any]:
        money = ("total", "vat", "arrival_cost", "saving")
        return {
            **bill.model_dump(include={"number", "account", "name"}),
            "sessions": len(bill.sessions),
            "energy_kwh": float(bill.energy_kwh),
            **{name: str(getattr(bill, name)) for name in money},
            "file": str(file),
        }

    return {
        "portfolio": billed.portfolio,
        "month": f"{billed.month:%Y-%m}",
        "closed": billed.closed,
        "currency": billed.currency,
        **{n: str(getattr(billed, n)) for n in ("cost", "total", "corrections", "unbilled")},
        "saving": str(total(bill.saving for bill in billed.bills)),
        "statements": [brief(*pair) for pair in zip(billed.bills, files, strict=True)],
        "unmatched": [session.session for session in billed.unmatched],
        "waiting_for": list(billed.waiting_for),
        "accounting_csv": str(folder / "accounting.csv"),
    }


def _shown(billed: BilledMonth) -> tuple[Part, str]:
    rows = [
        ([b.number or "draft", b.account, b.name], [b.energy_kwh, b.saving, b.vat, b.total])
        for b in billed.bills
    ]
    rows.append((["Total", "", ""], [total(row[1][n] for row in rows) for n in range(4)]))
    cells = ([*texts, *(f"{figure:,.2f}" for figure in figures)] for texts, figures in rows)
    text = (
        f"\n{month_name(billed.month)} cost the site {billed.cost:,.2f} {billed.currency}; "
        f"the operator {'bears' if billed.unbilled >= 0 else 'gains'} {abs(billed.unbilled):,.2f}."
    )
    if billed.corrections:
        text += f" Corrections to earlier months: {billed.corrections:,.2f}."
    header = "Number", "Account", "Name", "kWh", "Saved", "VAT", billed.currency
    return table(header, cells, 3), text
