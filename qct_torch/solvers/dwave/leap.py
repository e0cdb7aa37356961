"""The connection to D-Wave's Leap service: passing faults are retried, the others explained."""

import logging
import re
import sys
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from qct_torch.checks import nonnegative, positive, whole

if TYPE_CHECKING:
    import dimod

T = TypeVar("T")

_LONGEST_PAUSE = 60.0
_GRACE = 2.0  # seconds beyond the time-out of Ocean's client
_SET_TOKEN = (
    "Copy the Solver API token from your Leap dashboard, then run `dwave config create` or set "
    "DWAVE_API_TOKEN. solver=anneal needs no account."
)
_GO_ON = "Repeat the run to go on: finished calls are replayed free."


class LeapError(ValueError):
    """D-Wave's service gave no answer. The message says what to do."""


class Unlisted(Exception):
    """A submission got no reply, and the service does not list it yet."""


class Malformed(Exception):
    """A reply that Ocean's client cannot read."""


class Leap:
    """One of Ocean's samplers, made on first use from Ocean's own configuration."""

    sampler: Any = None
    chosen: str | None = None  # the solver that the options or Ocean's configuration ask for

    def __init__(
        self,
        *,
        solver_name: str | None,
        profile: str | None,
        config_file: str | None,
        retries: int,
        backoff: float,
        timeout: float,
    ) -> None:
        texts = {"solver_name": solver_name, "profile": profile, "config_file": config_file}
        for name, value in texts.items():
            if value is not None and not (isinstance(value, str) and value):
                raise ValueError(f"{name} must be a text or null, got {value!r}")
        self.solver_name = solver_name
        self.source = {"profile": profile, "config_file": config_file}
        self.retries = whole("retries", retries, least=0)
        self.backoff = nonnegative("backoff", backoff)
        self.timeout = positive("timeout", timeout)

    def connect(self, make_sampler: Callable[..., Any], time_limit: float = 0) -> None:
        """`time_limit` is how long a problem is asked to run, which the time-out leaves out."""
        self._read_config()
        self._longest_wait = self.timeout + time_limit + _GRACE
        settings = {
            "solver": self.solver_name,
            "polling_timeout": self.timeout + time_limit,
            # A long poll would hold up both the time-out and Ctrl-C.
            "poll_strategy": "backoff",
            "poll_backoff_max": 2,
            "http_retry_total": 2,
            # A cached status would keep a solver offline after it has come back.
            "cache_enabled": False,
        }
        self.sampler = self.persist(lambda: self._open(make_sampler, self.source | settings))
        self._close_client = weakref.finalize(self, self.sampler.client.close, wait=False)

    def close(self) -> None:
        if self.sampler is not None:
            self._close_client()
            self.sampler = None

    def find(self, label: str) -> Any:
        """The id and status of the problem with this label, or None if it is not listed."""
        from dwave.cloud.api import Problems

        with _reading_reply(), Problems.from_config(self.sampler.client.config) as problems:
            listed = problems.list_problems(label=label)
        return next((problem for problem in listed if problem.label == label), None)

    def wait_for_id(self, samples: "dimod.SampleSet") -> str | None:
        """None if the submission failed."""
        try:
            return samples.wait_id(self._longest_wait)
        except TimeoutError:
            raise Unlisted("a submission got no readable reply") from None

    def wait(self, samples: "dimod.SampleSet") -> None:
        """With a deadline of our own: after an empty reply, the client never polls again."""
        from dwave.cloud.exceptions import PollingTimeout

        deadline = time.monotonic() + self._longest_wait
        while not samples.done():
            if time.monotonic() > deadline:
                raise PollingTimeout
            time.sleep(0.005)
        with _reading_reply():
            samples.resolve()

    def is_void(self, error: Exception, label: str, accepted: bool) -> bool:
        """Whether it is certain that a submission which met `error` will never have an answer."""
        from dwave.cloud import exceptions

        ended = isinstance(
            error,
            exceptions.SolverFailureError
            | exceptions.SolverOfflineError
            | exceptions.CanceledFutureError,
        )
        if accepted:  # the client reports a failed request like a failed problem
            problem = self.find(label) if ended else None
            return problem is not None and problem.status.value in ("FAILED", "CANCELLED")
        if isinstance(error, exceptions.SolverFailureError):
            if self.find(label):  # the client drops the code of an error inside a 200 reply
                return False
            error.error_code = 400  # rejected, which no retry mends
        return _is_refusal(error)

    def retrieve(self, problem_id: str) -> "dimod.SampleSet":
        future = self.sampler.client.retrieve_answer(problem_id)
        # It decodes the answer. The client would look the solver up, and miss one that changed.
        future.solver = self.sampler.solver
        return future.sampleset

    def persist(self, attempt: Callable[[], T]) -> T:
        """Call `attempt` until it succeeds, fails for good or has used up the retries."""
        from dwave.cloud import exceptions
        from requests import RequestException

        faults = (
            RequestException,
            Unlisted,
            Malformed,
            exceptions.PollingTimeout,
            exceptions.CanceledFutureError,
            exceptions.ProblemUploadError,
        )
        pauses = iter(range(self.retries))
        while True:
            try:
                return attempt()
            except faults as error:
                cause = _SECRETS.hide(f"{type(error).__name__}: {error}")[:300]
                message = self._lasting(error, cause)
            # Raised out here, our error holds no request, whose headers would hold the token.
            if message:
                raise LeapError(message)
            if (number := next(pauses, None)) is None:
                raise LeapError(
                    f"D-Wave's service still fails after {self.retries} retries ({cause}). "
                    f"Check the network and the service with `dwave ping`. {_GO_ON}"
                )
            pause = min(self.backoff * 2**number, _LONGEST_PAUSE)
            tell(f"{cause}; retry {number + 1} of {self.retries} in {pause:g} s")
            time.sleep(pause)

    def _open(self, make_sampler: Callable[..., Any], settings: dict[str, Any]) -> Any:
        from dwave.cloud import Client, exceptions

        try:
            return make_sampler(**settings)
        except exceptions.SolverNotFoundError:
            if not self.chosen:
                raise
        with Client.from_config(client="base", **settings) as client:
            name = client.get_solver().name  # raises if it is offline indeed
        source = "solver.solver_name" if self.solver_name else "DWAVE_API_SOLVER or Ocean's file"
        raise LeapError(
            f"{source} chooses {name}, which is online but of another kind: dwave_hybrid needs a "
            "hybrid solver and dwave_qpu a QPU. Set solver.solver_name= to one from "
            "`dwave solvers --list`."
        )

    def _lasting(self, error: Exception, cause: str) -> str | None:
        """What to tell the user, or None for a fault that may pass."""
        from dwave.cloud import exceptions

        code = getattr(error, "error_code", None)
        if isinstance(error, exceptions.SolverAuthenticationError) or code == 401:
            return f"D-Wave refused the API token. {_SET_TOKEN}"
        if isinstance(error, exceptions.SolverNotFoundError | exceptions.SolverOfflineError):
            name = self.sampler.solver.name if self.sampler else self.chosen
            return (
                f"D-Wave's solver {name or 'of this kind'} is offline, or not open to your "
                "account. `dwave solvers --list` shows those that are online: choose one with "
                f"solver.solver_name=, or wait. {_GO_ON}"
            )
        if isinstance(error, exceptions.PollingTimeout):
            return (
                f"D-Wave gave no answer within solver.timeout={self.timeout:g} s. The problem "
                "stays submitted: repeat the run to wait for it again without paying twice, "
                "or cancel it on your Leap dashboard."
            )
        if isinstance(error, exceptions.CanceledFutureError):
            return f"The problem was cancelled at D-Wave. {_GO_ON}"
        if code == 410:
            return f"D-Wave no longer has what was asked for ({cause})."
        if _is_refusal(error) and code not in (404, 429):
            return (
                f"D-Wave refused the request ({cause}). Check the solver's options, and the "
                f"time left on your Leap account. {_GO_ON}"
            )
        return None

    def _read_config(self) -> None:
        from dwave.cloud.config import load_config
        from dwave.cloud.config.exceptions import ConfigFileError

        for name in list(logging.root.manager.loggerDict):
            if name.startswith("dwave.cloud"):
                logging.getLogger(name).addFilter(_SECRETS)
        try:
            config, fault = load_config(**self.source), None
        except (ConfigFileError, ValueError) as error:
            config, fault = {}, str(error)  # its context may quote the token's line
        if fault:
            raise LeapError(
                f"Cannot use Ocean's configuration: {fault}. Check solver.profile and "
                "solver.config_file; `dwave config ls` lists the files that Ocean reads."
            )
        self.chosen = self.solver_name or config.get("solver")
        if not (token := config.get("token")):
            raise LeapError(f"No D-Wave API token is configured. {_SET_TOKEN}")
        if not re.fullmatch(r"[!-~]+", token):
            raise LeapError(f"The D-Wave API token has a space or a stray character. {_SET_TOKEN}")
        _SECRETS.tokens.add(token)


@contextmanager
def _reading_reply() -> Iterator[None]:
    from pydantic import ValidationError

    try:
        yield
    except (KeyError, TypeError, ValidationError) as error:
        raise Malformed(f"the service's reply is unreadable ({type(error).__name__})") from None


def _is_refusal(error: Exception) -> bool:
    """After a time-out, a 5xx or no reply, the service may still act on the request."""
    code = getattr(error, "error_code", None)
    return isinstance(code, int) and 400 <= code < 500 and code != 408


class _Secrets(logging.Filter):
    """Ocean's client logs its whole configuration at the debug level, token included."""

    def __init__(self) -> None:
        super().__init__()
        self.tokens: set[str] = set()

    def hide(self, text: str) -> str:
        for token in self.tokens:
            text = text.replace(token, "[hidden]")
        return text

    def filter(self, record: logging.LogRecord) -> bool:
        text = record.getMessage()
        # The first records come before we know the token.
        return "token" not in text.lower() and self.hide(text) == text


_SECRETS = _Secrets()


def tell(message: str) -> None:
    print(f"D-Wave: {message}", file=sys.stderr, flush=True)
