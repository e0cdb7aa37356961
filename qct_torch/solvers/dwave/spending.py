"""Count the submissions and the solver time of one run, and hold them to a cap."""

from qct_torch.checks import nonnegative, whole


class CapReached(ValueError):
    """The next submission would pass `max_submissions` or `max_seconds`."""


class Spending:
    """Only new submissions count: answers from the journal are free."""

    def __init__(self, max_submissions: int, max_seconds: float) -> None:
        self.max_submissions = whole("max_submissions", max_submissions, least=0)
        self.max_seconds = nonnegative("max_seconds", max_seconds)
        self.processes = 1  # that share the cap evenly
        self.submissions = 0
        self.seconds = 0.0

    def allows(self, submissions: int, seconds: float) -> bool:
        return (
            self.processes * (self.submissions + submissions) <= self.max_submissions
            # A sum of equal time limits must not miss the cap by its rounding error.
            and self.processes * (self.seconds + seconds) <= self.max_seconds + 1e-9
        )

    def add(self, submissions: int, seconds: float) -> None:
        self.submissions += submissions
        self.seconds += seconds

    def require(self, seconds: float) -> None:
        """Raise unless one more submission of `seconds` fits."""
        if not self.allows(1, seconds):
            raise CapReached(
                f"Stopped at the cap on paid time ({self.cap()}) after {self}; the next "
                f"submission takes {seconds:.3g} s. To go on, repeat the run, with a higher "
                "solver.max_submissions or solver.max_seconds if you wish. "
                "Finished calls are replayed free, and do not count again."
            )

    def cap(self) -> str:
        shared = f", shared evenly by {self.processes} processes" if self.processes > 1 else ""
        return f"max_submissions={self.max_submissions}, max_seconds={self.max_seconds:g}{shared}"

    def __str__(self) -> str:
        return f"{counted(self.submissions, 'submission')} and {self.seconds:.4g} s of solver time"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
