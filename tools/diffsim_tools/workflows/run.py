"""A training run: its folder, its case and the state of its training, new or resumed."""

import time
from pathlib import Path
from typing import Any, Self

from bias import Bias
from diffsim import Settings
from diffsim_tools.case import Case
from diffsim_tools.errors import InputError
from diffsim_tools.workflows.checkpoint import Checkpoint, load_checkpoint
from diffsim_tools.workflows.older_formats import open_case


class OtherInputs(InputError):
    def __init__(self, folder: Path, what: str) -> None:
        super().__init__(
            f"{folder} was trained with another {what}, and `resume` cannot change that; "
            "repeat the first command, or start a new run"
        )


class Run:
    def __init__(self, folder: Path, case: Case, state: Checkpoint, is_new: bool = True) -> None:
        self.folder, self.case, self.state, self.is_new = folder, case, state, is_new
        self.started = time.perf_counter()
        self._earlier = sum(row["seconds"] for row in self.history)

    @classmethod
    def resumed(cls, folder: Path, name: str, calculator: Any = None) -> Self:
        """The run in `folder`, which must be of the case with this name."""
        state, case = load_checkpoint(folder), open_case(folder, calculator, one_way_too=True)
        if case.name != name:
            raise OtherInputs(folder, "system")
        return cls(folder, case, state, is_new=False)

    @property
    def bias(self) -> Bias:
        return self.state.bias

    @property
    def settings(self) -> Settings:
        return self.state.settings

    @property
    def history(self) -> list[dict[str, float]]:
        return self.state.progress.history

    @property
    def seconds(self) -> float:
        """The wall time of this command so far, and of the epochs before it."""
        return self._earlier + time.perf_counter() - self.started
