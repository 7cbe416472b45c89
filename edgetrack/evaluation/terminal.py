"""Tables of results, on standard output."""

from collections.abc import Iterable, Sequence


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], name_columns: int = 1
) -> None:
    """Names are printed as they are, never as markup, and no figure is cut to fit."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        is_name = index < name_columns
        table.add_column(Text(name), justify="left" if is_name else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(f"{c:.2f}" if isinstance(c, float) else str(c)) for c in row))
    console = Console(width=10_000)
    console.print(Text(title, style="bold"))
    console.print(table)
