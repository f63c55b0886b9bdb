"""A backtest in words and tables, for the terminal and for a page."""

from nashmesh.records.backtest import Backtest
from nashmesh.records.result import natural
from nashmesh.report.summary import Statement, TextTable
from nashmesh.report.table_page import table_page
from nashmesh.report.wording import Units, amount, figure, titled

_NOTICEABLE = 0.005  # of an energy or a degree


def occasion(result: Backtest) -> str:
    parts = [f"{result.days:g} day{'' if result.days == 1 else 's'}"]
    parts.append(
        "perfect forecasts" if result.forecast == "perfect" else "forecasts by the day before"
    )
    parts += ["daily outages"] * result.outages
    parts += [f"a plan every {result.plan_every} slots"] * (result.plan_every > 1)
    return ", ".join(parts)


def findings(result: Backtest) -> list[Statement]:
    """nashmesh beside `first_come`, which also keeps the limit."""
    ours, theirs = result.controllers["nashmesh"], result.controllers["first_come"]
    units, saved = Units.of(result.units), theirs.bill - ours.bill
    part = f" ({abs(saved / theirs.bill):.1%})" if theirs.bill > 0 else ""
    found = [
        Statement(
            tone="good" if saved >= 0 else "bad",
            title=f"It would have {'saved' if saved >= 0 else 'cost an extra'} "
            f"{amount(abs(saved), units.money)}{part}",
            detail=f"The bills come to {amount(ours.bill, units.money)}, "
            f"and under first_come to {amount(theirs.bill, units.money)}.",
        )
    ]
    if result.wanted:
        wanted = figure(result.wanted, units.energy)
        found.append(
            Statement(
                tone="good" if ours.missing <= theirs.missing + _NOTICEABLE else "doubtful",
                title=f"Cars lacked {_rounded(ours.missing)} of {wanted}",
                detail=f"Under first_come they lacked {_rounded(theirs.missing, units.energy)}.",
            )
        )
    if ours.coldest > theirs.coldest + _NOTICEABLE:
        found.append(
            Statement(
                tone="doubtful",
                title=f"A house was {_rounded(ours.coldest)}° below its band",
                detail=f"Under first_come the most was {_rounded(theirs.coldest)}°.",
            )
        )
    return found


def controllers(result: Backtest) -> TextTable:
    units = Units.of(result.units)
    header = ["controller", titled("bill", units.money), titled("missing", units.energy)]
    header += ["coldest (°)", titled("peak", units.power), "longest overload (s)"]
    rows = [
        [
            name,
            amount(one.bill),
            *map(_rounded, (one.missing, one.coldest, one.peak, one.longest_overload)),
        ]
        for name, one in result.controllers.items()
    ]
    notes = [
        "first_come serves cars in the order of their arrival. uncontrolled charges them at once.",
        "Missing energy is charged at the mean price.",
        "Coldest is how far below its band a house was.",
    ]
    return TextTable(header=header, rows=rows, count=len(rows), notes=notes)


def bills(result: Backtest) -> TextTable:
    money, every = Units.of(result.units).money, result.controllers
    rows = [
        [home, *(amount(one.bills.get(home)) for one in every.values())]
        for home in sorted(every["nashmesh"].bills, key=natural)
    ]
    header = ["bill of", *(titled(name, money) for name in every)]
    return TextTable(header=header, rows=rows, count=len(rows))


def page(result: Backtest) -> str:
    tables = {
        "controllers": ("Controllers", controllers(result)),
        "bills": ("Each home's bill", bills(result)),
    }
    return table_page("nashmesh backtest", occasion(result), findings(result), tables)


def _rounded(value: float, unit: str = "") -> str:
    return figure(round(value, 2), unit)
