"""Printing and the log, in Pymanopt's formats."""

import copy
from typing import Any

from pymanopt.optimizers.optimizer import Optimizer
from pymanopt.tools.printer import ColumnPrinter

_COLUMNS = {
    "iteration": ("Iteration", "d"),
    "cost": ("Cost", "+.16e"),
    "gradient_norm": ("Gradient norm", ".8e"),
    "residual": ("Residual", ".3e"),
    "gap": ("Gap", ".3e"),
    "gap_bound": ("Gap bound", ".3e"),
    "violation": ("Violation", ".3e"),
    "step_kind": ("Step", "s"),
}


class Table:
    """Prints rows. The first one sets the columns."""

    _printer: ColumnPrinter | None = None

    def __call__(self, **entries: Any) -> None:
        values = [float("nan") if value is None else value for value in entries.values()]
        if self._printer is None:
            columns = [_COLUMNS[key] for key in entries]
            self._printer = ColumnPrinter(columns=columns, placeholder_values=values)
            self._printer.print_header()
        self._printer.print_row(values)


class Output:
    """One run's output."""

    def __init__(self, optimizer: Optimizer, parameters: dict[str, Any]) -> None:
        # Pymanopt keeps the log on the optimizer. A copy lets one optimizer serve many threads.
        self._owner = copy.copy(optimizer)
        self._owner._initialize_log(optimizer_parameters=parameters)
        self._verbosity = optimizer._verbosity
        self.show = Table()
        self.log = self._owner._log
        self.shows, self.records = self._verbosity >= 2, optimizer._log_verbosity >= 1
        if self._verbosity >= 1:
            print("Optimizing...")

    def record(self, **entries: Any) -> None:
        self._owner._add_log_entry(**entries)

    def note(self, iteration: int, notes: list[str]) -> None:
        """Empty a list of the reasons for which steps have given up."""
        for text in notes:
            if self.records:
                self.log.setdefault("notes", []).append((iteration, text))
            if self.shows:
                print(text)
        notes.clear()

    def finish(self, reason: str) -> None:
        if self._verbosity >= 1:
            print(reason, end="\n\n")
