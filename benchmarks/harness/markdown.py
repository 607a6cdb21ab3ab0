"""Every benchmark prints a page of Markdown: its docstring, and then its tables, row by row."""


def print_heading(*columns: str) -> None:
    print()
    print_row(*columns)
    print_row(*len(columns) * ["---"])


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
